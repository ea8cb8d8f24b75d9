"""The season of the records that `fit` is given."""

from collections.abc import Sequence

import numpy as np

from jaxmhe.learning import periods
from jaxmhe.learning.records import Records
from jaxmhe.learning.screened import ScreenedRecords
from jaxmhe.models.armax import ARMAX
from jaxmhe.models.noise import Gaussian
from jaxmhe.models.season import Season
from jaxmhe.screening.marks import measurements


def taken_off(screened: ScreenedRecords, given: Sequence[int] | None) -> tuple[Season | None, int, Records]:
    """Give the season, the numbers that it amounts to, and the records without it.

    The longest record decides the profiles, and begins at their sample 0.
    """
    records = screened.records
    if given is not None and not given:
        return None, 0, records
    longest = int(records.observed.sum(1).argmax())
    y, u, suspects = (
        np.asarray(array)[longest][records.valid[longest]] for array in (*records[:2], screened.suspects())
    )
    season_fit = periods.find_season(y, u, suspects, given)
    if season_fit is None:
        return None, 0, records

    # A slow first-order model is good enough to tell where the other records begin.
    season = Season(season_fit.profiles)
    changes = measurements(np.diff(y - season_fit.over(len(y))))
    noise = Gaussian(max(float(np.abs(changes).sum()) / max(len(changes), 1), float(records.resolution())))
    rest = np.array(records.less_season(ARMAX([1, -0.95], None, [1, -0.5], noise, season=season)).y)
    rest[longest] = records.y[longest] - season_fit.over(records.y.shape[1])
    return season, season_fit.numbers, records._replace(y=rest)
