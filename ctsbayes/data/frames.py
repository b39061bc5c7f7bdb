"""Trial data as a long table."""

import numpy as np
import pandas as pd

from ctsbayes.data.trials import Trials


def to_frame(data: Trials, only_kept: bool = False, first_trial: int = 1) -> pd.DataFrame:
    """A row for each trial, subject, period and time. What is left out is dropped, or else has empty values."""
    shape = np.broadcast_shapes((data.count, data.arm.size, 1, 1), *(c.shape for c in data.columns.values()))
    trial, subject = (index.ravel() for index in np.indices(shape)[:2])
    arm = np.array(data.arms, object)[data.arm[subject]]
    front = {"trial": trial + first_trial, "arm": arm, "subject": subject + 1}
    columns = {name: np.broadcast_to(column, shape).ravel() for name, column in data.columns.items()}
    headings = {"period": "period", "t": "time"}
    places = {new: columns.pop(old) for old, new in headings.items() if old in columns and old in data.places}
    rows = np.ones(trial.size, bool)
    for place in places.values():  # An arm may have fewer periods or times than the others.
        rows &= ~np.isnan(place)
    if data.kept is not None:
        kept = np.broadcast_to(data.kept, shape).ravel()
        rows &= kept | (not only_kept)
        columns = {k: v if k in data.inputs else np.where(kept, v, np.nan) for k, v in columns.items()}
    named = {f"model_{name}" if name in front | places else name: values for name, values in columns.items()}
    frame = pd.DataFrame(front | places | named)[rows].reset_index(drop=True)
    return frame.astype({"period": np.int64}) if "period" in places else frame
