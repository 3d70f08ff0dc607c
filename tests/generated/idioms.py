"""The idioms of the literature, and communities that are composed of them at random.

To add one, write a function of the community and list it in its table. That changes which community a seed
gives, so a new family (seasons, say) is better passed as `Form(seed, community=compose(seed, extras=...))`.
One that reads t sets `forced`. The functions that a rate may call are listed in `oracle.py`.
"""

# ruff: noqa: E741  (I is the name of the infectious)

import numpy as np

from .community import Community, Population

MOST_VARIABLES = 6


def _species(c, name, unit=None):
    c.populations.append(Population((c.variable(name, unit),)))
    return name


# The growth of a living resource x, with the rate r and the capacity K.


def logistic(c, x, r, K):
    return c.either(
        f"{r} * {x} * (1 - {x} / {K})", f"{r} * {x} - {r} * {x}**2 / {K}", f"{r} / {K} * ({K} - {x}) * {x}"
    )


def theta_logistic(c, x, r, K):
    return f"{r} * {x} * (1 - ({x} / {K}) ** {c.param('theta', 0.5, 3)})"


def gompertz(c, x, r, K):
    c.singular.append({x})
    return c.either(
        f"{r} * {x} * log({K} / {x})", f"-{r} * {x} * log({x} / {K})", f"{r} * {x} * (log({K}) - log({x}))"
    )


def smith(c, x, r, K):
    return f"{r} * {x} * ({K} - {x}) / ({K} + {c.param('c', 0.3, 3)} * {x})"


def ricker_births(c, x, r, K):
    b = c.param("b", 0.8, 6)
    return c.either(
        f"{r} * {x} * ({b} * exp(-{x} / {K}) - 1)", f"{r} * {b} * {x} / exp({x} / {K}) - {r} * {x}"
    )


def beverton_holt_births(c, x, r, K):
    return f"{r} * ({c.param('b', 0.8, 4)} * {x} / (1 + {x} / {K}) - {x})"


def strong_allee(c, x, r, K):
    A = c.param("A", 0.05, 0.5, x)
    return c.either(
        f"{r} * {x} * (1 - {x} / {K}) * ({x} - {A}) / {K}",
        f"{r} * {A} / {K} * {x} * ({x} / {A} - 1) * (1 - {x} / {K})",
    )


def mate_finding(c, x, r, K):
    A, d = c.param("A", 0.05, 0.5, x), c.param("d", 0.05, 0.4)
    mated = c.either(f"{x} / ({A} + {x})", f"1 - {A} / ({A} + {x})")
    return f"{r} * {x} * ({mated} - {d} - {x} / {K})"


GROWTH = (
    logistic,
    logistic,
    logistic,
    theta_logistic,
    gompertz,
    smith,
    ricker_births,
    beverton_holt_births,
    strong_allee,
    mate_finding,
)

# Functional responses, as a share of the greatest intake, for prey x, predator y and a half-saturation h.


def linear(c, x, y, h):
    return f"({x} / {h} / 2)"


def capped(c, x, y, h):
    return c.either(f"minimum({x} / {h}, 1)", f"minimum({x}, {h}) / {h}", f"where({x} < {h}, {x} / {h}, 1)")


def holling2(c, x, y, h):
    return c.either(f"{x} / ({h} + {x})", f"({x} / {h}) / (1 + {x} / {h})", f"1 - {h} / ({h} + {x})")


def holling3(c, x, y, h):
    return c.either(f"{x}**2 / ({h}**2 + {x}**2)", f"1 - 1 / (1 + ({x} / {h}) ** 2)")


def hill(c, x, y, h):
    n = c.param("n", 1.1, 2.5)
    return c.either(f"({x} / {h}) ** {n} / (1 + ({x} / {h}) ** {n})", f"{x}**{n} / ({h}**{n} + {x}**{n})")


def holling4(c, x, y, h):
    return f"({x} / ({h} + {x} + {x}**2 / {c.param('i', 1, 8, x)}))"


def ivlev(c, x, y, h):
    return c.either(f"-expm1(-{x} / {h})", f"1 - exp(-{x} / {h})", f"1 - 2 ** (-{x} / {h} / log(2.0))")


def hyperbolic_tangent(c, x, y, h):
    return c.either(f"tanh({x} / {h})", f"2 / (1 + exp(-2 * {x} / {h})) - 1")


def beddington_deangelis(c, x, y, h):
    return f"({x} / ({h} + {x} + {c.param('w', 0.1, 2, f'{x}/{y}')} * {y}))"


def crowley_martin(c, x, y, h):
    return f"({holling2(c, x, y, h)} / (1 + {y} / {c.param('w', 0.5, 5, y)}))"


def ratio_dependent(c, x, y, h):
    c.singular.append({x, y})
    return f"({x} / ({x} + {c.param('w', 0.5, 4, f'{x}/{y}')} * {y}))"


def refuge(c, x, y, h):
    R = c.param("R", 0.05, 0.4, x)
    exposed = c.either(f"maximum({x} - {R}, 0)", f"{x} - minimum({x}, {R})")
    return f"({exposed} / ({h} + {exposed}))"


def herd(c, x, y, h):
    if not _is_plain(c, x):
        return holling2(c, x, y, h)
    c.singular.append({x})
    c.drains.append(x)
    return c.either(f"sqrt({x} / {h}) / 2", f"0.5 * {x}**0.5 / {h}**0.5")


RESPONSES = (
    linear,
    capped,
    holling2,
    holling2,
    holling2,
    holling3,
    hill,
    holling4,
    ivlev,
    hyperbolic_tangent,
    beddington_deangelis,
    crowley_martin,
    ratio_dependent,
    refuge,
    herd,
)


def _is_plain(c, name):
    return Population((name,)) in c.populations and not c.content


def _use(c, table, *args):
    idiom = c.pick(table)
    c.idioms.append(idiom.__name__)
    return idiom(c, *args)


def _grow(c, x, table=GROWTH):
    c.gain(x, _use(c, table, x, c.param("r", 0.5, 2, "1/t"), c.param("K", 0.7, 4, x)))


# What a community stands on.


def resource(c):
    _grow(c, _species(c, "x"))
    c.edible.append("x")


def competitors(c):
    for x in ("x", "w"):
        _grow(c, _species(c, x))
        c.edible.append(x)
    for x, w in ("xw", "wx"):
        c.lose(x, f"{c.param('a', 0.1, 1.2, f'1/{w}/t')} * {x} * {w}")


def patches(c):
    x, w = c.variable("x"), c.variable("w", "x")
    c.populations.append(Population((x, w)))
    c.edible.append(x)
    _grow(c, x, (logistic, smith, strong_allee))
    if c.chance(0.4, "sink patch"):
        c.lose(w, f"{c.param('d', 0.1, 1.5, '1/t')} * {w}")
    else:
        _grow(c, w, (logistic, ricker_births))
    D = c.param("D", 0.03, 1, "1/t")
    for a, b in ((x, w), (w, x)):
        c.gain(a, c.either(f"{D} * ({b} - {a})", f"{D} * {b} - {D} * {a}"))


def staged_resource(c):
    young, x = c.variable("L"), c.variable("x", "L")
    c.populations.append(Population((young, x)))
    c.edible.append(c.pick((young, x)))
    c.gain(young, f"{c.param('b', 0.7, 5, '1/t')} * {x}")
    c.move(young, x, f"{c.param('g', 0.3, 1.5, '1/t')} * {young}")
    c.lose(young, f"{young} * ({c.param('d', 0.05, 0.5, '1/t')} + {c.param('c', 0.2, 1, '1/L/t')} * {young})")
    c.lose(x, f"{c.param('d', 0.2, 1, '1/t')} * {x}")


def _supply(c, s):
    D, inflow = c.param("D", 0.1, 1, "1/t"), c.param("S", 0.5, 5, c.variable(s))
    c.gain(s, c.either(f"{D} * ({inflow} - {s})", f"{D} * {inflow} - {D} * {s}"))


def chemostat(c):
    _supply(c, "s")
    _consumer(c, "x", ["s"])


def essential_resources(c):
    for s in "sq":
        _supply(c, s)
    for x in "xw"[: c.rng.integers(1, 3)]:
        c.edible.append(_species(c, x))
        a, b = (holling2(c, s, x, c.param("h", 0.2, 2, s)) for s in "sq")
        least = c.either(f"minimum({a}, {b})", f"where({a} < {b}, {a}, {b})")
        growth = f"{c.param('mu', 0.6, 2, '1/t')} * {least} * {x}"
        c.gain(x, growth)
        c.lose(x, f"{c.param('m', 0.1, 0.6, '1/t')} * {x}")
        for s in "sq":
            c.lose(s, f"{c.param('c', 0.3, 2, f'{s}/{x}')} * {growth}")


def closed_cycle(c):
    c.sink, c.content["N"] = c.variable("N"), "1"
    if c.chance(0.4, "detritus"):
        c.sink, c.content["D"] = c.variable("D", "N"), "1"
        c.move("D", "N", f"{c.param('k', 0.1, 1, '1/t')} * D")
    _consumer(c, "x", ["N"])


def _incidence(c, S, I, hosts):
    kind = c.pick(("mass action", "frequency dependent", "saturating incidence", "clumped incidence"))
    c.idioms.append(kind)
    if kind == "frequency dependent":
        c.singular.append(set(hosts))
        return f"{c.param('beta', 0.4, 4, '1/t')} * {S} * {I} / ({' + '.join(hosts)})"
    beta = c.param("beta", 0.3, 4, f"1/{I}/t")
    if kind == "mass action":
        return f"{beta} * {S} * {I}"
    k = c.param("k", 0.2, 2, I)
    if kind == "saturating incidence":
        return f"{beta} * {S} * {I} / (1 + {I} / {k})"
    return f"{beta} * {k} * {S} * " + c.either(
        f"log1p({I} / {k})", f"log(1 + {I} / {k})", f"log(({k} + {I}) / {k})"
    )


def _epidemic(c, immunity):
    S, I = c.variable("S"), c.variable("I", "S")
    infected = (c.variable("E", S), I) if c.chance(0.4, "latency") else (I,)
    recovered = (c.variable("R", S),) if c.chance(immunity, "immunity") else ()
    hosts = (S, *infected, *recovered)
    c.populations.append(Population(infected, recovered))
    c.move(S, infected[0], _incidence(c, S, I, hosts))
    if len(infected) > 1:
        c.move("E", I, f"{c.param('sigma', 0.3, 2, '1/t')} * E")
    c.move(I, (*recovered, S)[0], f"{c.param('gamma', 0.1, 1.5, '1/t')} * {I}")
    if recovered:
        c.move("R", S, f"{c.param('omega', 0.03, 0.5, '1/t')} * R")
    return hosts


def closed_epidemic(c):
    c.content = dict.fromkeys(_epidemic(c, 0.8), "1")


def host_and_disease(c):
    hosts = _epidemic(c, 0.3)
    c.populations.append(Population(("S",), fed=True))
    everyone, d, crowding = " + ".join(hosts), c.param("d", 0.1, 0.5, "1/t"), c.param("c", 0.1, 0.6, "1/S/t")
    c.gain("S", f"{c.param('b', 0.4, 2, '1/t')} * ({everyone})")
    for name in hosts:
        c.lose(name, f"({d} + {crowding} * ({everyone})) * {name}")
    c.lose("I", f"{c.param('alpha', 0.05, 1, '1/t')} * I")
    c.edible.append(c.pick("SI"))


BASES = (
    resource,
    resource,
    resource,
    competitors,
    patches,
    staged_resource,
    chemostat,
    essential_resources,
    closed_cycle,
    closed_cycle,
    closed_epidemic,
    host_and_disease,
)


def _consumer(c, y, foods):
    """One that eats each of `foods`, and may have juveniles or crowd itself."""
    quotas = bool(c.sink) and c.chance(0.4, "nutrient quota")
    young = c.variable(y, "N" if c.sink and not quotas else None)
    if len(c.terms) < MOST_VARIABLES and c.chance(0.25, "stages"):
        young = c.variable(f"{y}j", y)
        c.move(young, y, f"{c.param('g', 0.3, 2, '1/t')} * {young}")
    stages = tuple(dict.fromkeys((young, y)))
    c.populations.append(Population(stages))
    if c.sink:
        c.content |= dict.fromkeys(stages, c.param("q", 0.5, 2, f"N/{y}") if quotas else "1")
    for x in foods:
        share = _use(c, RESPONSES, x, y, c.param("h", 0.3, 2, x))
        eaten = f"{c.param('a', 0.6, 2.5, f'{x}/{y}/t')} * {share} * {y}"
        c.lose(x, eaten)
        if c.sink:
            e = c.param("e", 0.4, 0.9)
            c.gain(young, f"{e} * {c.content[x]} / {c.content[y]} * {eaten}")
            c.gain(c.sink, f"(1 - {e}) * {c.content[x]} * {eaten}")
        else:
            c.gain(young, f"{c.param('e', 0.4, 0.9, f'{y}/{x}')} * {eaten}")
    for stage in stages:
        c.die(stage, f"{c.param('m', 0.07, 0.5, '1/t')} * {stage}")
    if c.chance(0.25, "crowding"):
        c.die(y, f"{c.param('c', 0.02, 0.4, f'1/{y}/t')} * {y}**2")
    c.edible.append(y)


# What may befall a plain species y of an open community.


def effort_harvest(c, y):
    c.counters.append(c.variable("catch", y))
    c.move(y, "catch", f"{c.param('E', 0.03, 0.5, '1/t')} * {y}")


def saturating_harvest(c, y):
    c.lose(y, f"{c.param('H', 0.02, 0.3, f'{y}/t')} * {holling2(c, y, y, c.param('h', 0.05, 0.5, y))}")


def quota(c, y):
    c.drains.append(y)
    c.lose(y, c.param("H", 0.003, 0.1, f"{y}/t"))


def stocking(c, y):
    if y not in c.drains:
        c.populations.remove(Population((y,)))
        c.gain(y, c.param("i", 0.003, 0.1, f"{y}/t"))


def parasite(c, y):
    sick = _species(c, "V", y)
    c.move(y, sick, _incidence(c, y, sick, (y, sick)))
    c.lose(sick, f"{c.param('alpha', 0.2, 1.2, '1/t')} * {sick}")


EXTRAS = (effort_harvest, saturating_harvest, quota, stocking, parasite)


def compose(seed, extras=EXTRAS):
    """The community with this number. Consecutive ones take the bases in turn."""
    c = Community(np.random.default_rng([seed, 0]))
    _use(c, [BASES[seed % len(BASES)]])
    for y in "yz"[: c.pick((1, 1, 2))]:
        if c.edible and len(c.terms) < MOST_VARIABLES - 1:
            foods = [c.edible[-1]] if c.rng.random() < 0.6 else [c.pick(c.edible) for _ in range(2)]
            _consumer(c, y, list(dict.fromkeys(foods)))
    plain = [name for name in c.terms if _is_plain(c, name)]
    if plain and len(c.populations) > 1 and len(c.terms) < MOST_VARIABLES and c.rng.random() < 0.6:
        _use(c, extras, c.pick(plain))
    return c
