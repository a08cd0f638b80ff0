"""Small models of our own, with answers that are known in closed form."""

import math

import numpy as np
from scipy import linalg

import adaptvr as av

QUEUE = """ctmc
const int size;
const double arrival = 1;
module queue
    n : [0..size] init 1;
    [arrive] n<size -> arrival : (n'=n+1);
    [serve]  n>0    -> 2       : (n'=n-1);
endmodule
label "full" = n=size;
rewards "length" true : n; endrewards
rewards "served" [serve] true : 1; endrewards
"""


def read(folder, text, name="model.prism", properties=None, **constants):
    (path := folder / name).write_text(text, encoding="utf-8")
    if properties is not None:
        (folder / "model.props").write_text(properties, encoding="utf-8")
    return av.read_model(path, constants, properties and folder / "model.props")


def overflow(size, arrival=1.0):
    """The chance that the queue fills before it empties."""
    return (2 / arrival - 1) / ((2 / arrival) ** size - 1)


def parts(count, needed, failure=0.01, are_alike=True):
    """Copies of a part that wears, fails and is mended, which is "down" once so many have failed at the same time."""
    copies = "".join(
        f"const double w{i} = {0.5 + i * (not are_alike)}; module part{i} = part0 [s0=s{i}, w0=w{i}] endmodule\n"
        for i in range(1, count)
    )
    failed = " + ".join(f"(s{i}=2 ? 1 : 0)" for i in range(count))
    return f"""ctmc
const double w0 = 0.5;
module part0
    s0 : [0..2];
    [] s0<2 -> {failure} : (s0'=2);
    [] s0=0 -> w0 : (s0'=1);
    [] s0=2 -> 1 : (s0'=0);
endmodule
{copies}formula failed = {failed};
label "down" = failed >= {needed};
"""


def parts_down_by(count, needed, time, failure=0.01):
    """The number that have failed is a chain by itself."""
    rates = np.diag([(count - k) * failure for k in range(needed)], 1) + np.diag([*range(1, needed), 0], -1)
    return linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))[0, -1]


def stations(count):
    """Each takes a token, and then either waits for ever or works and gives it back. It is written as a Petri net."""
    copies = "".join(
        f"const double r{i} = {1 + i % 2};"
        f"module station{i} = station0 [idle0=idle{i}, held0=held{i}, busy0=busy{i}, r0=r{i}] endmodule\n"
        for i in range(1, count)
    )
    return f"""ctmc
const double r0 = 1;
module station0
    idle0 : [0..1] init 1; held0 : [0..1]; busy0 : [0..1];
    [] idle0=1 -> 1 : (idle0'=0) & (held0'=1) + 1 : (idle0'=0) & (busy0'=1);
    [] busy0=1 -> r0 : (busy0'=0) & (idle0'=1);
endmodule
{copies}"""


def stations_stuck_by(count, time):
    rates = (np.array([[-2.0, 1, 1], [1 + i % 2, -1 - i % 2, 0], [0, 0, 0]]) for i in range(count))
    return math.prod(linalg.expm(time * own)[0, 2] for own in rates)


def is_right(result, exact, rtol):
    """Within four standard errors, and those no more than the tolerance allows."""
    return result.reliable and abs(result.mean - exact) <= 4 * result.standard_error <= 2.1 * rtol * abs(exact)
