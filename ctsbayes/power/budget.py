"""How many draws and trials one point of a study gets."""

from dataclasses import dataclass

from ctsbayes import limits
from ctsbayes.study.compute import Compute

# Each default gives assurance a standard error of about 0.005 at worst, and usually far less.
_DEFAULT_DRAWS = 8192
_SIMULATED_DRAWS, _SIMULATED_TRIALS, _TRIALS_OF_ONE_TRUTH = 2048, 32_768, 10_000
_MOST_GROWN_DRAWS = 131_072
_LEAST_REPLICATES = 8  # Enough to tell the spread of power from simulation noise.


@dataclass(frozen=True)
class Budget:
    compute: Compute
    growth: int  # The factor by which `compute.precision` has multiplied the work.
    simulated: bool  # From the start. A formula that fails leaves the number of draws as it was.
    uncertain: bool  # Whether any parameter varies at this point.
    has_priors: bool  # Whether any parameter has a distribution, in any scenario.

    @property
    def planned_draws(self) -> int:
        if self.compute.draws or not self.simulated:
            return self.compute.draws or _DEFAULT_DRAWS
        return _SIMULATED_DRAWS if (self.compute.replicates or 16) >= _LEAST_REPLICATES else _DEFAULT_DRAWS

    @property
    def _growth_of_draws(self) -> int:
        """Growth goes to the draws first, and then to the replicates."""
        most = _MOST_GROWN_DRAWS if self.simulated else limits.DRAWS
        return min(self.growth, 1 << max(most // self.planned_draws, 1).bit_length() - 1) if self.uncertain else 1

    @property
    def n_draws(self) -> int:
        return self.planned_draws * self._growth_of_draws if self.uncertain else 1

    @property
    def replicates(self) -> int:
        """Trials simulated at each draw."""
        asked, growth = self.compute.replicates, self.growth // self._growth_of_draws
        if self.uncertain:
            return growth * (asked or max(_LEAST_REPLICATES, _SIMULATED_TRIALS // self.planned_draws))
        if asked and self.has_priors:  # The number may be meant for each draw, where the priors are not all fixed.
            return growth * (asked * self.compute.draws if self.compute.draws else max(asked, _TRIALS_OF_ONE_TRUTH))
        return growth * (asked or _TRIALS_OF_ONE_TRUTH)

    @property
    def trials_at_estimates(self) -> int:
        """For power at the estimates, which needs trials of its own only if something is uncertain."""
        return min(max(self.n_draws * self.replicates // 4, 500), 40_000) if self.uncertain else 0
