"""Random jump processes with 40 to 200 coordinates in shuffled order, and exact answers.

Each generator takes a NumPy generator. Its answer is near `wanted`, which by default is drawn between 1e-14 and 1e-4.
A large `wanted` gives a model of the same form that plain simulation can check.
"""

import functools
import itertools
import math

import numpy as np
from scipy import linalg, ndimage, optimize, special
from scipy.sparse import csgraph
from wide_models import any_of, flips

import adaptvr as av


def _wanted(rng, wanted):
    drawn = 10 ** rng.uniform(-13, -4.2)
    return wanted or drawn


def _spread(rng, decades, count=None):
    """Factors around 1, log-uniform over this many decades."""
    return 10 ** (decades * rng.uniform(-0.5, 0.5, count))


def _shares(rng, count):
    """How the answer is split among independent routes: about evenly, or mostly among a few."""
    shares = _spread(rng, rng.choice([0.5, 2, 4]), count)
    return shares / shares.sum()


def _sizes(rng, total, low, high):
    """Sizes from `low` to `high` whose sum is at least `total`, and less than `total + high`."""
    sizes = rng.integers(low, high + 1, total)
    return sizes[: np.searchsorted(sizes.cumsum(), total) + 1]


def _tuned(chance, wanted, start=1e-3):
    """A rate at which the increasing function `chance` is about `wanted`, and the exact chance at that rate."""
    gap = functools.cache(lambda log: math.log(max(chance(math.exp(log)), 1e-300) / wanted))
    near = math.log(start)
    step = -math.copysign(2, gap(near))
    while gap(near) * gap(near + step) > 0:
        near += step
        if abs(near) > 200:
            raise ValueError(f"No rate gives a chance of {wanted}.")
    rate = math.exp(optimize.brentq(gap, near, near + step, xtol=0.01))
    return rate, float(chance(rate))


def _counts(limits):
    """All vectors of counts below these limits, with the zero vector first."""
    return np.indices(limits).reshape(len(limits), -1).T


def _small_chain(states, jumps):
    """A function from the rates of these jumps to the matrix of rates. A last state stands for all others."""
    rows = {own: row for row, own in enumerate(map(tuple, states.tolist()))}
    ends = [[rows.get(tuple(end), len(rows)) for end in own] for own in (states[:, None] + jumps).tolist()]
    places = np.arange(len(rows))[:, None], np.array(ends)

    def matrix(rates):
        whole = np.zeros((len(rows) + 1,) * 2)
        np.add.at(whole, places, rates)
        return whole

    return matrix


def _evolved(rates, time):
    """Transition matrices over `time`, by uniformisation and squaring. Nothing cancels, so tiny entries are right."""
    rates = rates * np.asarray(time)[..., None, None]
    leaving, unit = rates.sum(-1, keepdims=True), np.eye(rates.shape[-1])
    halvings = max(math.ceil(math.log2(leaving.max())), 0) + 6
    step, moves = (rates + unit * (leaving.max() - leaving)) / 2**halvings, unit
    for order in range(10, 0, -1):
        moves = unit + step @ moves / order
    for _ in range(halvings):
        moves = moves / moves.sum(-1, keepdims=True)
        moves = moves @ moves
    return moves


def _before_return(rates):
    """That a chain from its first state reaches the last before it returns, by elimination without subtraction."""
    rates = rates.copy()
    for state in range(1, len(rates) - 1):
        onward, back = rates[state, state + 1 :], rates[state, 0]
        sources = np.flatnonzero(rates[:, state])
        sources = sources[(sources == 0) | (sources > state)]
        through = rates[sources, state] / (onward.sum() + back)
        rates[sources, state + 1 :] += np.outer(through, onward)
        rates[sources, 0] += through * back
    return rates[0, -1] / (rates[0, -1] + rates[0, 0])


def _group(rng, size, limit, is_unlike, crew, has_shock, time, wanted):
    """The failure and repair rates of a group's members, the rate of its shock, and its chance of going down.

    The shock fails the first two members together. Members that are alike are counted together.
    """
    singles = size if is_unlike and size <= 6 else 2 * has_shock
    classes = np.array([1] * singles + [size - singles] * int(singles < size))
    pace, decades = _spread(rng, 1), is_unlike * (size <= 6)
    fail, repair = _spread(rng, decades, len(classes)), pace * _spread(rng, decades, len(classes))
    states = _counts(classes + 1)
    states = states[states.sum(1) < limit]
    matrix = _small_chain(states, np.vstack([flips(len(classes)), np.arange(len(classes)) < 2]))
    repairs = states * repair / np.maximum(states.sum(1, keepdims=True) / crew, 1)
    # The shock competes with two failures in quick succession.
    shock = has_shock * _spread(rng, 2) * size**2 / max(pace, 1 / time)

    def chance(rate):
        shocks = shock * rate**2 * (states[:, :2].sum(1) == 0)
        return _evolved(matrix(np.column_stack([(classes - states) * fail * rate, repairs, shocks])), time)[0, -1]

    rate, exact = _tuned(chance, wanted)
    return rate * fail.repeat(classes), repair.repeat(classes), shock * rate**2, exact


def shuffled_groups(rng, wanted=None):
    """Too many of one group are down together during a mission. Groups may have one or two repairers, and shocks."""
    wanted, time = _wanted(rng, wanted), 10 ** rng.uniform(0, 4.7)
    sizes = _sizes(rng, rng.integers(40, 185), rng.integers(3, 6), rng.choice([6, 10, 16]))
    limits = np.minimum(rng.integers(2, 5) + rng.integers(0, 3, len(sizes)), sizes)
    is_unlike, has_crews, has_shocks = rng.random(3) < [0.6, 0.35, 0.35]
    crews = rng.integers(1, 3, len(sizes)) if has_crews else sizes
    groups = [
        _group(rng, size, limit, is_unlike, crew, int(has_shocks), time, wanted * share)
        for size, limit, crew, share in zip(sizes, limits, crews, _shares(rng, len(sizes)), strict=True)
    ]
    fail, repair, shock, chances = map(np.hstack, zip(*groups, strict=True))
    order = rng.permutation(len(fail))
    fail, repair, group = fail[order], repair[order], np.arange(len(sizes)).repeat(sizes)[order]
    member, unit = np.eye(len(sizes))[group], np.eye(len(fail), dtype=int)
    first, second = (order.argsort()[sizes.cumsum() - sizes + own] for own in range(2))

    def rates(x):
        speed = (1 / np.maximum(x @ member / crews, 1))[:, group] * repair if has_crews else repair
        shocks = [(x[:, first] + x[:, second] == 0) * shock] if has_shocks else []
        return np.hstack([(1 - x) * fail, x * speed, *shocks])

    jumps = np.vstack([unit, -unit] + ([unit[first] + unit[second]] if has_shocks else []))
    process = av.JumpProcess([0] * len(fail), jumps, rates, lambda x: (x @ member >= limits).any(1), horizon=time)
    return process, float(any_of(chances))


def unlike_parts(rng, wanted=None):
    """Parts that are never repaired lose too much capacity by a deadline. They may degrade before they fail."""
    wanted, count, time = _wanted(rng, wanted), int(rng.integers(40, 201)), _spread(rng, 4)
    is_weighted, has_stages = rng.random(2) < [0.6, 0.35]
    weights = rng.integers(1, rng.choice([4, 10, 30]), (2, count)) if is_weighted else np.ones((2, count), int)
    first, second = weights[0], weights[1] * has_stages
    level = round(rng.uniform(4, min(25, count / 3)) * (first + second).mean())
    fail = _spread(rng, rng.uniform(0.5, 3), count) / time
    if is_weighted and rng.random() < 0.5:  # The larger parts are the more reliable.
        fail = fail / first ** rng.uniform(1, 2)
    worsen = has_stages * _spread(rng, 1.5, count) * 10 ** rng.uniform(-1.5, 0) / time

    def chance(rate):
        stages, masses = np.zeros((count, 3, 3)), np.ones(1)
        stages[:, 0, 1], stages[:, 1, 2] = rate * fail, worsen
        for own, a, b in zip(_evolved(stages, time)[:, 0], first, second, strict=True):
            masses = np.convolve(masses, np.bincount([0, a, a + b], own))
        return masses[level:].sum()

    rate, exact = _tuned(chance, wanted)
    fail = rate * fail

    def rates(x):
        return (x == 0) * fail + (x == 1) * worsen if has_stages else (1 - x) * fail

    def target(x):
        return ((x > 0) @ first + (x > 1) @ second if has_stages else x @ first) >= level

    return av.JumpProcess([0] * count, np.eye(count, dtype=int), rates, target, horizon=time), exact


def _climb(sizes, start, per_node, highest, wanted):
    """The first total that is reached before 0 with a chance below `wanted`, or else `highest`; and that chance.

    The state is the count in each community. `onward` is where the next total is first entered from each state of this
    one, and `lost` is the chance that it never is.
    """
    states, unit = _counts(np.minimum(sizes, highest) + 1), np.eye(len(sizes), dtype=int)
    layers = [states[states.sum(1) == total] for total in range(highest + 1)]

    def between(here, there, steps, rates):
        return _small_chain(np.vstack([there, here]), steps)(np.vstack([np.zeros(there.shape), rates]))[
            len(there) : -1, : len(there)
        ]

    masses, onward, lost = 1.0 * layers[1][:, start], np.zeros((1, len(sizes))), np.ones(1)
    for total in range(1, highest):
        here = layers[total]
        on, off = per_node(here)
        up = between(here, layers[total + 1], unit, (sizes - here) * on)
        down = between(here, layers[total - 1], -unit, here * off)
        back, dying = down @ onward, down @ lost
        np.fill_diagonal(back, 0)
        solved = linalg.solve(np.diag(back.sum(1) + up.sum(1) + dying) - back, np.column_stack([up, dying]))
        onward, lost = solved[:, :-1], solved[:, -1]
        masses = masses @ onward
        if masses.sum() <= wanted:
            break
    return total + 1, float(masses.sum())


def communities(rng, wanted=None):
    """An infection, or a patch of up spins, grows from one node to a level before it vanishes."""
    wanted, count, kinds = _wanted(rng, wanted), int(rng.integers(40, 201)), int(rng.integers(2, 4))
    sizes = 5 + rng.multinomial(count - 5 * kinds, rng.dirichlet(np.full(kinds, 3.0)))
    pace, has_spins, start = _spread(rng, 1, kinds), rng.random() < 0.4, rng.integers(kinds)
    mixing = 10 ** rng.uniform(-2, 0) * _spread(rng, 0.5, (kinds, kinds))
    ties = np.where(np.eye(kinds), _spread(rng, 0.3, kinds), (mixing + mixing.T) / 2) / np.sqrt(np.outer(sizes, sizes))
    ties /= np.linalg.eigvals(ties * sizes).real.max()
    field = rng.uniform(-0.7, 0.7, kinds) - math.log(count)
    coupling = rng.uniform(1.8, 3) * math.log(count) * ties
    strength, highest = rng.uniform(0.5, 1), min(count // 2, 60 if kinds == 2 else 26)

    def per_node(counts):
        if not has_spins:
            return strength * pace * (counts @ ties), pace
        pull = counts @ coupling + field + math.log(strength)
        return pace * special.expit(pull), pace * special.expit(coupling.diagonal() - pull)

    while (found := _climb(sizes, start, per_node, highest, wanted))[1] > wanted:
        strength *= 0.95 * (wanted / found[1]) ** (1 / highest)
    level, exact = found
    home = rng.permutation(np.arange(kinds).repeat(sizes))
    member = np.eye(kinds)[home]

    def rates(x):
        on, off = per_node(x @ member)
        return np.hstack([(1 - x) * on[:, home], x * off[..., home]])

    first = np.eye(count, dtype=int)[np.argmax(home == start)]
    return av.JumpProcess(first, flips(count), rates, lambda x: x.sum(1) >= level, lambda x: x.sum(1) == 0), exact


def _voters(links, on, off, start, level):
    """Each link to a node of the other opinion turns a node on or off at its own rate."""
    degrees = links.sum(0)

    def rates(x):
        return np.hstack([(1 - x) * on * (x @ links), x * off * np.maximum(degrees - x @ links, 0)])

    first = np.eye(len(links), dtype=int)[start]
    return av.JumpProcess(first, flips(len(links)), rates, lambda x: x.sum(1) >= level, lambda x: x.sum(1) == 0)


def _lattice(rng, wanted):
    """A less fit mutant spreads on a torus of one to three dimensions. Its count is a gambler's fortune."""
    shape = [rng.integers(40, 201, 1), rng.integers(7, 15, 2), rng.integers(4, 6, 3)][rng.choice([0, 1, 1, 2])]
    nodes = rng.permutation(shape.prod()).reshape(shape)
    links, level = np.zeros((nodes.size,) * 2), int(rng.integers(12, min(nodes.size, 70) + 1))
    for axis, step in itertools.product(range(len(shape)), (-1, 1)):
        links[nodes, np.roll(nodes, step, axis)] = 1
    wanted = min(wanted, 0.5 / level)
    fitness, exact = _tuned(lambda own: 1 / np.sum(own ** -np.arange(level)), wanted, 0.5)
    return _voters(links, fitness, 1, 0, level), exact


def _irregular(rng, wanted):
    """One node wins over a whole irregular graph. The rates make ``exp(x @ weights)`` a martingale."""
    count = int(rng.integers(40, 121))
    appeal, links = rng.pareto(2.5, count) + 1, np.zeros((count, count))
    while csgraph.connected_components(links)[0] > 1:
        ends = rng.choice(count, (2, count), p=appeal / appeal.sum())
        links[*ends] = links[*ends[::-1]] = 1
        np.fill_diagonal(links, 0)
    weights = links.sum(0) * _spread(rng, rng.uniform(0, 1), count)
    weights, start = weights / weights.sum(), rng.integers(count)
    wanted = min(wanted, 0.5 * weights[start])
    ease, exact = _tuned(lambda own: math.expm1(weights[start] / own) / math.expm1(1 / own), wanted, 0.1)
    return _voters(links, 1 / np.expm1(weights / ease), -1 / np.expm1(-weights / ease), start, count), exact


def _unrepaired(fail, time, target, chance, wanted):
    """Scales these failure rates. `chance` is that of the target, as a function of each part's chance of failing."""
    rate, exact = _tuned(lambda rate: chance(-np.expm1(-rate * fail)), wanted)
    fail, unit = rate * fail / time, np.eye(len(fail), dtype=int)
    return av.JumpProcess([0] * len(fail), unit, lambda x: (1 - x) * fail, target, horizon=time), exact


def _ring(rng, wanted):
    """Several neighbours in a row have failed on a ring."""
    count, run = int(rng.integers(40, 201)), int(rng.integers(3, 8))
    ring = rng.permutation(count)
    windows = np.zeros((count, count))
    windows[ring[(np.arange(count) + np.arange(run)[:, None]) % count], np.arange(count)] = 1

    def chance(failed):
        failed = failed[ring]
        total = failed[:run].prod()
        for lead in range(run):  # This many have failed before the first that works.
            masses = np.eye(run)[0] * failed[:lead].prod() * (1 - failed[lead])
            for own in failed[lead + 1 :]:
                total, masses = total + masses[-1] * own, np.append(masses.sum() * (1 - own), masses[:-1] * own)
            total += masses[run - lead :].sum()
        return total

    fail = _spread(rng, rng.uniform(0, 1.5), count)
    return _unrepaired(fail, _spread(rng, 4), lambda x: (x @ windows >= run).any(1), chance, wanted)


def _strip(rng, wanted):
    """Failed nodes cut a strip. It is at most four wide, so that no way through has to turn back."""
    width = int(rng.integers(2, 5))
    grid = rng.permutation(width * rng.integers(math.ceil(40 / width), 200 // width + 1)).reshape(-1, width)
    within_state = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])

    def is_cut(x):
        works = np.pad(x[:, grid] == 0, [(0, 0), (1, 1), (0, 0)], constant_values=True)
        pieces = ndimage.label(works, within_state)[0]
        return pieces[:, 0, 0] != pieces[:, -1, 0]

    # The nodes of a cross-section that are reached, as bits, given those of the last one and those that work.
    sets = np.arange(2**width)
    reached, bits = sets[:, None] & sets, sets[:, None] >> np.arange(width) & 1
    for _ in range(width):
        reached = (reached | reached << 1 | reached >> 1) & sets

    def chance(failed):
        masses = 1.0 * (sets == sets[-1])
        for own in failed[grid]:
            masses = np.bincount(reached.ravel(), np.outer(masses, np.where(bits, 1 - own, own).prod(1)).ravel())
        return masses[0]

    return _unrepaired(_spread(rng, rng.uniform(0, 1.5), grid.size), _spread(rng, 4), is_cut, chance, wanted)


def graphs(rng, wanted=None):
    """Voters on a lattice or an irregular graph, or failures that break a ring or a strip."""
    return (_lattice, _irregular, _ring, _strip)[rng.integers(4)](rng, _wanted(rng, wanted))


def _tree(rng, leaves):
    """A leaf, or a gate: how many of its inputs must fail, and the inputs."""
    if len(leaves) == 1:
        return int(leaves[0])
    count = rng.integers(2, min(len(leaves), 5) + 1)
    sizes = 1 + rng.multinomial(len(leaves) - count, np.full(count, 1 / count))
    needed = rng.choice([1, count, rng.integers(2, max(count, 3))], p=[0.5, 0.2, 0.3])
    return needed, [_tree(rng, own) for own in np.split(leaves, sizes.cumsum()[:-1])]


def _smallest_cut(tree):
    return 1 if isinstance(tree, int) else sum(sorted(map(_smallest_cut, tree[1]))[: tree[0]])


def _tree_with_cut(rng, leaves, low, high):
    while not low <= _smallest_cut(tree := _tree(rng, leaves)) <= high:
        pass
    return tree


def _top_chance(tree, failed):
    if isinstance(tree, int):
        return failed[tree]
    chances = [_top_chance(own, failed) for own in tree[1]]
    return functools.reduce(np.convolve, [[1 - own, own] for own in chances])[tree[0] :].sum()


def _even_chances(tree, chance):
    """A chance for each leaf, such that the inputs of each gate are about equally likely to fail."""
    if isinstance(tree, int):
        return {tree: chance}
    each = (chance / math.comb(len(tree[1]), tree[0])) ** (1 / tree[0])
    return {leaf: value for own in tree[1] for leaf, value in _even_chances(own, each).items()}


def _top_event(tree):
    """The target of a fault tree, which evaluates all the gates of one depth together."""
    layers, nodes = [], [tree]
    while nodes:
        inputs = [(gate, own) for gate, node in enumerate(nodes) for own in node[1]]
        gates = [(gate, own) for gate, own in inputs if not isinstance(own, int)]
        leaves = [(gate, own) for gate, own in inputs if isinstance(own, int)]
        unit = np.eye(len(nodes))
        wires = unit[[gate for gate, _ in leaves]], unit[[gate for gate, _ in gates]]
        layers.append((np.array([own for _, own in leaves], int), *wires, np.array([node[0] for node in nodes])))
        nodes = [own for _, own in gates]

    def target(x):
        failed = np.zeros((len(x), 0))
        for leaves, from_leaves, from_gates, needed in reversed(layers):
            failed = x[:, leaves] @ from_leaves + failed @ from_gates >= needed
        return failed[:, 0]

    return target


def _module(rng, leaves, time, wanted):
    """A small repairable tree, its leaves' failure and repair rates, and its chance of failing."""
    tree, states = _tree_with_cut(rng, leaves, 2, 5), _counts([2] * len(leaves))
    states = states[[_top_chance(tree, dict(zip(leaves, own, strict=True))) == 0 for own in states]]
    matrix = _small_chain(states, flips(len(leaves)))
    fail, repair = _spread(rng, 1.5, len(leaves)), _spread(rng, 1, len(leaves))
    rate, exact = _tuned(
        lambda rate: _evolved(matrix(np.hstack([(1 - states) * fail * rate, states * repair])), time)[0, -1], wanted
    )
    return tree, rate * fail, repair, exact


def fault_trees(rng, wanted=None):
    """The top event of nested AND, OR and k-of-n gates. With repairs, the top gate is an OR of small modules."""
    wanted = _wanted(rng, wanted)
    if rng.random() < 0.6:
        count = int(rng.integers(40, 201))
        tree = _tree_with_cut(rng, rng.permutation(count), 3, 10)
        even = _even_chances(tree, wanted)
        fail = np.array([even[leaf] for leaf in range(count)]) ** rng.uniform(0.3, 1) * _spread(rng, 1, count)
        return _unrepaired(fail, _spread(rng, 4), _top_event(tree), functools.partial(_top_chance, tree), wanted)
    sizes, time = _sizes(rng, rng.integers(40, 195), 3, 6), 10 ** rng.uniform(0, 4)
    leaves = rng.permutation(sizes.sum())
    parts = zip(np.split(leaves, sizes.cumsum()[:-1]), _shares(rng, len(sizes)), strict=True)
    trees, *rest, chances = zip(*(_module(rng, own, time, wanted * share) for own, share in parts), strict=True)
    fail, repair = (np.hstack(own)[leaves.argsort()] for own in rest)
    process = av.JumpProcess(
        [0] * len(fail),
        flips(len(fail)),
        lambda x: np.hstack([(1 - x) * fail, x * repair]),
        _top_event((1, trees)),
        horizon=time,
    )
    return process, float(any_of(chances))


def _types(rng, most_states):
    """The sizes of two to four types of component, and how many of each may not be down together."""
    while (limits := rng.integers(3, 9, rng.integers(2, 5))).prod() > most_states:
        pass
    spare = rng.integers(40, 200) - limits.sum()
    return limits + rng.multinomial(spare, rng.dirichlet(np.full(len(limits), 3.0))), limits


def regenerative(rng, wanted=None):
    """A system of a few types of component goes down before all are up again.

    Repairers may be shared, and failures may strain the rest. Unless `wanted` is given, three in ten have rates that
    span 10 to 40 orders of magnitude, and far smaller answers.
    """
    is_stiff, wanted = rng.random() < 0.3 and not wanted, _wanted(rng, wanted)
    sizes, limits = _types(rng, 600)
    overall = rng.integers(limits.min() + 1, limits.sum() + 1)
    crew, strain = rng.choice([1, 2, sizes.sum(), sizes.sum()]), rng.choice([0, rng.uniform(0.1, 1)])
    repair, unlike = _spread(rng, 3 if is_stiff else 1, len(sizes)), _spread(rng, 0.5, len(sizes))
    states = _counts(limits)
    states = states[states.sum(1) < overall]
    matrix, down = _small_chain(states, flips(len(sizes))), states.sum(1, keepdims=True)

    def failing(load):  # A type that needs more failures has them more often, so that the types compete.
        return repair * unlike * load ** (limits.min() / limits) / sizes

    def chance(load):
        ups = (sizes - states) * failing(load) * (1 + strain * down)
        return _before_return(matrix(np.hstack([ups, states * repair / np.maximum(down / crew, 1)])))

    load = 10 ** -rng.uniform(9, 36) if is_stiff else _tuned(chance, wanted)[0]
    kind = rng.permutation(np.arange(len(sizes)).repeat(sizes))
    member, fails, repairs = np.eye(len(sizes))[kind], failing(load)[kind], repair[kind]

    def rates(x):
        down = x.sum(1, keepdims=True)
        return np.hstack([(1 - x) * fails * (1 + strain * down), x * repairs / np.maximum(down / crew, 1)])

    def target(x):
        return (x @ member >= limits).any(1) | (x.sum(1) >= overall)

    process = av.JumpProcess([0] * len(kind), flips(len(kind)), rates, target, lambda x: x.sum(1) == 0)
    return process, float(chance(load))


def _calm(size, limit, fail, repair):
    """The matrix of rates for the number down among alike components."""
    down = np.arange(limit)
    return np.diag((size - down) * fail, 1) + np.diag(np.append(down[1:], 0) * repair, -1)


def _calm_rates(rng, sizes, limits, time, wanted):
    """Failure and repair rates for groups that go down with this chance in all, and the chance of each."""
    repair = _spread(rng, 0.7, len(sizes))

    def tuned(size, limit, own, share):
        return _tuned(lambda rate: _evolved(_calm(size, limit, rate, own), time)[0, -1], wanted * share)

    fail, chances = np.transpose(list(map(tuned, sizes, limits, repair, _shares(rng, len(sizes)))))
    return fail, repair, chances


def _with_causes(
    rng, sizes, limits, fail, repair, time, cause, onset, *, stages=1, ending=0, harm=(1, 1), counts=False
):
    """Groups, each under the hidden coordinate `cause`, which rises at its rate `onset` to `stages`.

    There it multiplies the failure and repair rates by `harm`, and may fall back to 0 at the rate `ending`. If it
    `counts`, it is one more member down.
    """
    order = rng.permutation(sizes.sum() + len(onset))
    parts, hidden, unit = np.sort(order[len(onset) :]), order[: len(onset)], np.eye(len(order), dtype=int)
    group = rng.permutation(np.arange(len(sizes)).repeat(sizes))
    member = np.zeros((len(order), len(sizes)))
    member[parts, group], member[hidden[cause], np.arange(len(sizes))] = 1, counts
    fail, repair, above = fail[group], repair[group], hidden[cause[group]]
    harsh_fail, harsh_repair = fail * harm[0], repair * harm[1]

    def rates(x):
        down, is_harsh, stage = x[:, parts], x[:, above] == stages, x[:, hidden]
        own = (1 - down) * np.where(is_harsh, harsh_fail, fail), down * np.where(is_harsh, harsh_repair, repair)
        return np.hstack([*own, (stage < stages) * onset] + ([(stage == stages) * ending] if ending else []))

    jumps = np.vstack([unit[parts], -unit[parts], unit[hidden]] + ([-stages * unit[hidden]] if ending else []))
    return av.JumpProcess([0] * len(order), jumps, rates, lambda x: (x @ member >= limits).any(1), horizon=time)


def _harm(rng, limits):
    """Faster failures or slower repairs, which make going down some 1e2 to 1e6 times as likely."""
    factor = 10 ** (rng.uniform(2, 6) / (limits.mean() - 0.5))
    return (factor, 1) if rng.random() < 0.6 else (1, 1 / factor)


def _storms(rng, time, wanted, share):
    """A rare spell, sometimes after a harmless first stage, hastens all failures while it lasts."""
    sizes, limits = _types(rng, 64)
    fail, repair, _ = _calm_rates(rng, sizes, limits, time, wanted * (1 - share))
    stages, ending = int(rng.integers(1, 3)), 10 ** rng.uniform(-1.7, -0.3)
    factor = (10 ** rng.uniform(2, 5) * time * ending) ** (1 / limits.mean())
    states, unit = _counts([*limits, stages + 1]), np.eye(len(sizes) + 1, dtype=int)
    matrix = _small_chain(states, np.vstack([unit[:-1], -unit[:-1], unit[-1], -stages * unit[-1]]))
    down, is_harsh = states[:, :-1], states[:, -1:] == stages
    ups = (sizes - down) * fail * np.where(is_harsh, factor, 1)

    def chance(onset):
        return _evolved(matrix(np.hstack([ups, down * repair, ~is_harsh * onset, is_harsh * ending])), time)[0, -1]

    onset, exact = _tuned(chance, wanted, 1e-4 / time)
    causes = np.zeros(len(sizes), int), np.array([onset])
    options = {"stages": stages, "ending": ending, "harm": (factor, 1)}
    return _with_causes(rng, sizes, limits, fail, repair, time, *causes, **options), exact


def _small_groups(rng):
    sizes = _sizes(rng, rng.integers(40, 155), 5, 12)
    return sizes, rng.integers(3, 5) + rng.integers(0, 2, len(sizes))


def _lasting_change(rng, time, wanted, share):
    """One part fails for good, and that harms every group. Given when it does, the groups are independent."""
    sizes, limits = _small_groups(rng)
    fail, repair, chances = _calm_rates(rng, sizes, limits, time, wanted * (1 - share))
    harm, (nodes, weights) = _harm(rng, limits), np.polynomial.legendre.leggauss(8)
    edges = np.append(0, np.geomspace(0.02, time / 2, 16))  # The panels are finest at both ends of the mission.
    halves = np.diff(edges)[:, None] / 2
    times, weights = (edges[:-1, None] + halves * (1 + nodes)).ravel(), np.tile((halves * weights).ravel(), 2)
    times, given = np.append(times, time - times), []
    for size, limit, up, down in zip(sizes, limits, fail, repair, strict=True):
        before = _evolved(_calm(size, limit, up, down), times)
        after = _evolved(_calm(size, limit, up * harm[0], down * harm[1]), time - times)
        given.append((before @ after)[:, 0, -1])

    def chance(onset):
        return math.exp(-onset * time) * any_of(chances) + onset * np.exp(-onset * times) * weights @ any_of(given, 0)

    onset, exact = _tuned(chance, wanted, 1e-4 / time)
    causes = np.zeros(len(sizes), int), np.array([onset])
    return _with_causes(rng, sizes, limits, fail, repair, time, *causes, harm=harm), exact


def _slow_parts(rng, time, wanted, share):
    """Each group has a part that is never repaired. Its loss either harms the group, or counts as one member down."""
    sizes, limits = _small_groups(rng)
    fail, repair, _ = _calm_rates(rng, sizes, limits, time, wanted * (1 - share))
    counts, unlike = rng.random() < 0.5, _spread(rng, 2, len(sizes))
    harm, most = (1, 1) if counts else _harm(rng, limits), limits.max() + 1
    # The states of a group are its numbers down with the part, and then without. Unused ones are never entered.
    rates, is_lost = np.zeros((2, len(sizes), 2 * most, 2 * most))
    for own, lost, size, limit, up, down in zip(rates, is_lost, sizes, limits, fail, repair, strict=True):
        before, after = np.append(np.arange(limit), -1), np.append(most + np.arange(limit - counts), -1)
        own[np.ix_(before, before)] = _calm(size, limit, up, down)
        own[np.ix_(after, after)] = _calm(size, limit - counts, up * harm[0], down * harm[1])
        lost[before[:-1], after[:limit]] = 1

    def chance(onset):
        return any_of(_evolved(rates + is_lost * onset * unlike[:, None, None], time)[:, 0, -1])

    onset, exact = _tuned(chance, wanted, 1e-4 / time)
    causes = np.arange(len(sizes)), onset * unlike
    return _with_causes(rng, sizes, limits, fail, repair, time, *causes, harm=harm, counts=counts), exact


def hidden_causes(rng, wanted=None):
    """A long mission, in which 30% to 95% of the answer is due to a slow cause that the target hardly shows."""
    kind = (_storms, _lasting_change, _slow_parts)[rng.integers(3)]
    return kind(rng, 10 ** rng.uniform(2.5, 4.3), _wanted(rng, wanted), rng.uniform(0.3, 0.95))


WIDE_CHAINS = shuffled_groups, unlike_parts, communities, graphs, fault_trees, regenerative, hidden_causes
