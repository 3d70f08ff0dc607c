from ._reproduce import figure as figure
from ._reproduce import reproduce as reproduce
from ._results import Claim as Claim
from ._results import Verdict as Verdict
