"""The result of `fit_state_space`."""

from jaxmhe.learning import reports
from jaxmhe.learning.reports import Labels
from jaxmhe.learning.state_space_noise import StateSpaceFit
from jaxmhe.learning.validation import fit_lines


class SubspaceFit(StateSpaceFit):
    """A linear model from data alone. Its states have no meaning, so its matrices have no standard errors."""

    def problems(self) -> list[str]:
        problems = [] if self.converged else ["The fit did not converge. Try a lower order, or more data."]
        return problems + reports.instability(self.model, int(self.samples))

    def _report_lines(self, labels: Labels) -> list[str]:
        return [
            f"State-space fit: {self.model}",
            "",
            self._totals_line(),
            *fit_lines(self.model, self._records, labels),
            *reports.response_lines(self.model, labels, int(self.samples)),
        ]
