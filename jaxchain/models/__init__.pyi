from ._allee_refuge import allee_refuge as allee_refuge
from ._crowley_martin import crowley_martin as crowley_martin
from ._hastings_powell import hastings_powell as hastings_powell
from ._holling_tanner import holling_tanner as holling_tanner
from ._lion_leopard_hare import lion_leopard_hare as lion_leopard_hare
from ._lotka_volterra import lotka_volterra as lotka_volterra
from ._rosenzweig_macarthur import rosenzweig_macarthur as rosenzweig_macarthur
from ._supplementary_food import supplementary_food as supplementary_food
