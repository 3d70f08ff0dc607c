"""The built-in models by id: those of the five papers, then the classics."""

from .._core.model import Model
from ._allee_refuge import allee_refuge
from ._crowley_martin import crowley_martin
from ._hastings_powell import hastings_powell
from ._holling_tanner import holling_tanner
from ._lion_leopard_hare import lion_leopard_hare
from ._lotka_volterra import lotka_volterra
from ._rosenzweig_macarthur import rosenzweig_macarthur
from ._supplementary_food import supplementary_food

BUILT_IN: dict[str, Model] = {
    model.name: model
    for model in (
        supplementary_food,
        allee_refuge,
        lion_leopard_hare,
        holling_tanner,
        crowley_martin,
        hastings_powell,
        rosenzweig_macarthur,
        lotka_volterra,
    )
}
