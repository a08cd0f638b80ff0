"""From terms to machine code, through LLVM.

Its text is made of our own operations and of numbers, so nothing in a model file can reach it. Every function has the
form ``f(which, state, out)``, with an int64 state and float64 results. LLVM takes milliseconds where numba would take
seconds, and the loops that call these functions are the same for all models, so numba caches them.
"""

from __future__ import annotations

import functools
import struct
import weakref
from collections import ChainMap, Counter
from collections.abc import Iterable, MutableMapping, Sequence
from typing import Any, NamedTuple

from adaptvr._model_files.terms import FUNCTIONS, TRUE, Term, Terms

INSTRUCTIONS = {
    "+": "fadd double {}, {}", "-": "fsub double {}, {}", "*": "fmul double {}, {}", "/": "fdiv double {}, {}",
    "=": "fcmp oeq double {}, {}", "<": "fcmp olt double {}, {}", "<=": "fcmp ole double {}, {}",
    "!": "xor i1 {}, true", "&": "and i1 {}, {}", "|": "or i1 {}, {}",
}  # fmt: skip
CALLS = {own: own for own in FUNCTIONS} | {own: f"llvm.{own}.f64" for own in ("floor", "ceil", "trunc")}
CALLS |= {"abs": "llvm.fabs.f64"}
DECLARATIONS = "".join(f"declare double @{own}(double)\n" for own in CALLS.values())
DECLARATIONS += "declare double @pow(double, double)\n"
SIGNATURE = "define void @run(i64 %which, i64* noalias %state, double* noalias %out) nounwind {"


class Block(NamedTuple):
    """It stores each of its terms at a position in `out`. Where its guard fails, it only zeroes those in `cleared`."""

    stores: Sequence[tuple[int, Term]]
    guard: Term = TRUE
    cleared: Sequence[int] = ()

    @property
    def roots(self) -> list[Term]:
        return [self.guard, *(term for _, term in self.stores)]


class Function:
    """The code at its address lasts as long as this does."""

    def __init__(self, engine: Any, context: Any) -> None:
        self.address: int = engine.get_function_address("run")
        # The engine must go first, and the garbage collector would take the two in any order.
        weakref.finalize(self, _close, engine, context).atexit = False


def _close(*parts: Any) -> None:
    for part in parts:
        part.close()


def all_blocks(terms: Terms, blocks: Sequence[Block]) -> str:
    """A function that runs every block. What several of them need is worked out once, unless it takes one operation."""
    writer, owners = _Writer(terms), dict[Term, int]()
    shared = Counter[Term]()
    for number, block in enumerate(blocks):
        own = terms.below(block.roots, owners)
        edge = {argument for term in own for argument in terms.nodes[term].arguments} | {*block.roots}
        shared.update(term for term in edge if term in owners)
        owners.update(dict.fromkeys(own, number))
    known: dict[Term, str] = {}
    is_deep = [term for term in shared if any(terms.nodes[own].arguments for own in terms.nodes[term].arguments)]
    writer.evaluate(is_deep, known)
    for block in blocks:
        writer.block(block, known)
    return writer.finished()


def one_block(terms: Terms, blocks: Sequence[Block]) -> str:
    """A function that runs block number `which`."""
    writer = _Writer(terms)
    cases = " ".join(f"i64 {number}, label %case{number}" for number in range(len(blocks)))
    writer.lines.append(f"switch i64 %which, label %other [{cases}]")
    for number, block in enumerate(blocks):
        writer.lines.append(f"case{number}:")
        writer.block(block, {})
        writer.lines.append("ret void")
    writer.lines.append("other:")
    return writer.finished()


class _Writer:
    def __init__(self, terms: Terms) -> None:
        self.terms, self.lines = terms, [SIGNATURE, "entry:"]

    def finished(self) -> str:
        return "\n".join([DECLARATIONS, *self.lines, "ret void", "}"])

    def emit(self, instruction: str) -> str:
        self.lines.append(f"{(name := f'%v{len(self.lines)}')} = {instruction}")
        return name

    def block(self, block: Block, known: dict[Term, str]) -> None:
        inner = ChainMap({}, known)
        self.evaluate([block.guard], inner)
        for position in block.cleared:
            self.store(position, "0.0")
        label = len(self.lines)
        self.lines += [f"br i1 {inner[block.guard]}, label %then{label}, label %after{label}", f"then{label}:"]
        self.evaluate(block.roots, inner)
        for position, term in block.stores:
            self.store(position, self.as_number(term, inner))
        self.lines += [f"br label %after{label}", f"after{label}:"]

    def store(self, position: int, value: str) -> None:
        address = self.emit(f"getelementptr double, double* %out, i64 {int(position)}")
        self.lines.append(f"store double {value}, double* {address}")

    def as_number(self, term: Term, known: MutableMapping[Term, str]) -> str:
        is_boolean = self.terms.type(term) == "bool"
        return self.emit(f"select i1 {known[term]}, double 1.0, double 0.0") if is_boolean else known[term]

    def evaluate(self, roots: Iterable[Term], known: MutableMapping[Term, str]) -> None:
        for term in self.terms.below(roots, known):
            known[term] = self._value(term, known)

    def _value(self, term: Term, known: MutableMapping[Term, str]) -> str:
        operation, arguments, kind, value = self.terms.nodes[term]
        operands, emit = [known[own] for own in arguments], self.emit
        if operation == "constant":
            return ("true" if value else "false") if kind == "bool" else "0x" + struct.pack(">d", value).hex()
        if operation == "variable":
            loaded = emit(f"load i64, i64* {emit(f'getelementptr i64, i64* %state, i64 {int(value)}')}")
            return emit(f"icmp ne i64 {loaded}, 0" if kind == "bool" else f"sitofp i64 {loaded} to double")
        x, y = operands[0], operands[-1]
        if operation == "?":
            own = "i1" if kind == "bool" else "double"
            return emit(f"select i1 {x}, {own} {operands[1]}, {own} {y}")
        if operation == "=" and self.terms.type(arguments[0]) == "bool":
            return emit(f"icmp eq i1 {x}, {y}")
        if operation in ("min", "max"):  # A NaN on either side is kept, as in NumPy.
            is_first = emit(f"fcmp {'olt' if operation == 'min' else 'ogt'} double {x}, {y}")
            is_first = emit(f"or i1 {is_first}, {emit(f'fcmp uno double {x}, {x}')}")
            return emit(f"select i1 {is_first}, double {x}, double {y}")
        if operation == "mod":
            times = emit(f"call double @llvm.floor.f64(double {emit(f'fdiv double {x}, {y}')})")
            return emit(f"fsub double {x}, {emit(f'fmul double {times}, {y}')}")
        if operation == "pow":
            return emit(f"call double @pow(double {x}, double {y})")
        if operation in CALLS:
            return emit(f"call double @{CALLS[operation]}(double {x})")
        return emit(INSTRUCTIONS[operation].format(*operands))


@functools.lru_cache(maxsize=64)  # Workers get their problem afresh for each batch.
def assembled(text: str, is_optimised: bool) -> Function:
    """Both ways give the same results to the bit, as arithmetic is never reordered."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=2 * is_optimised, jit=True
    )
    # A context of its own is freed with the code, and is not shared with numba's threads.
    context = llvm.create_context()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
    engine.finalize_object()
    return Function(engine, context)
