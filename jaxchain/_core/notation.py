"""Which names are mathematical symbols, and how TeX sets them."""

import re
import unicodedata

# TeX has commands only for the Greek letters that look unlike Latin ones.
GREEK = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mb', 'm')}"
    ): name
    for name in (
        *"alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau".split(),  # noqa: SIM905
        *"upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split(),  # noqa: SIM905
    )
}
# A longer subscript, as in x_noise, is a word, and makes the whole name one.
_SUBSCRIPT = r"[0-9]+|[A-Za-z0-9]{1,3}"
_GREEK_NAME = re.compile(rf"({'|'.join([*GREEK, *GREEK.values()])})(?:_({_SUBSCRIPT})|([0-9]+)|_)?")
_LATIN_NAME = re.compile(rf"([A-Za-z])_({_SUBSCRIPT})")


def as_formula(name: str) -> str | None:
    r"""The TeX for a Greek letter, or for any letter with a subscript. None for every other name.

    >>> [as_formula(name) for name in ("alpha_1", "mu", "K_max", "K", "prey_density")]
    ['\\alpha_{1}', '\\mu', 'K_{\\mathrm{max}}', None, None]
    """
    if found := _GREEK_NAME.fullmatch(name):
        letter, subscript = f"\\{GREEK.get(found[1], found[1])}", found[2] or found[3]
    elif found := _LATIN_NAME.fullmatch(name):
        letter, subscript = found.groups()
    else:
        return None
    if subscript is None:
        return letter
    upright = len(subscript) > 1 and not subscript.isdigit()
    return f"{letter}_{{\\mathrm{{{subscript}}}}}" if upright else f"{letter}_{{{subscript}}}"
