"""`AnyModel`: what one fitted model and several fits have in common."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import pandas as pd

from fasthaz._errors import DataError, whole_number
from fasthaz._measures.fitted import Fitted
from fasthaz._measures.methods import Measures
from fasthaz._model import printing, writing
from fasthaz._model.file_format import Content
from fasthaz._notes import Note


class AnyModel(Measures):
    """This is the base of `Model` and of `SeveralFits`. Plots, reports and commands accept any of its kinds."""

    # Each kind defines these. Their results differ in shape: fits by group, for example, give a check for each group.
    summary: Callable[..., pd.DataFrame]
    check: Callable[..., Any]
    explained_variation: Callable[..., Any]
    explained_by_variable: Callable[..., pd.DataFrame]
    random_effects: Callable[..., pd.DataFrame]
    averaged: Callable[[], AnyModel]

    @property
    def params(self) -> pd.Series:
        raise NotImplementedError

    @property
    def warnings(self) -> list[str]:
        raise NotImplementedError

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum. Of several fits, whether it did so in all."""
        return all(fitted.estimate.converged for fitted in self._fits())

    @property
    def at_boundary(self) -> bool:
        """Whether a parameter ran to the edge of its range, in any fit. `warnings` says which."""
        return any(fitted.estimate.at_boundary for fitted in self._fits())

    def _fits(self) -> list[Fitted]:
        """Return every single fit that it holds."""
        raise NotImplementedError

    def _saved_fits(self) -> list[Fitted]:
        """Return every fit that its file describes, which includes the candidates that a model was chosen among."""
        raise NotImplementedError

    def _content(self, min_count: int, in_full: bool = True) -> Content:
        """Return what its file holds. Only `in_full` does that include the check and the profile intervals."""
        raise NotImplementedError

    def _heading(self) -> list[Note]:
        """Return the lines that are printed above its parameters."""
        raise NotImplementedError

    def _printed_table(self) -> pd.DataFrame:
        return self.summary()

    def _verdicts(self) -> list[list[str]]:
        """Return the sentences of each check that is printed with it."""
        return [printing.checked(self._fits()[0].verdict)]

    def save(self, path: str | os.PathLike[str], *, min_count: int = 5) -> None:
        """Write the model to a JSON file, for `fasthaz.load`. The file holds no patient's row.

        Parameters
        ----------
        path : str or path
            The file to write.
        min_count : int
            Warn of each factor level, cluster or group that has fewer patients than this.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> model = fh.fit(fh.simulate("PH", 1000, seed=1), "agec + sex", structure="PH")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(pathlib.Path(folder, "model.json"))
        ...     fh.load(pathlib.Path(folder, "model.json")).aic == model.aic
        True
        """
        min_count = whole_number("min_count", min_count, 0)
        writing.write(self._content(min_count), path)
        writing.warn_of_small_levels(self._small_levels(min_count), min_count)

    def _small_levels(self, min_count: int) -> list[str]:
        """Name the levels in its file that describe fewer than `min_count` patients."""
        return [level for fitted in self._saved_fits() for level in writing.small_levels_of(fitted, min_count)]

    def __repr__(self) -> str:
        return printing.model_as_text(self._heading(), self._printed_table(), self._verdicts(), self.warnings)

    def _repr_html_(self) -> str:
        return printing.model_as_html(self._heading(), self._printed_table(), self._verdicts(), self.warnings)


def require_model(model: object) -> AnyModel:
    """Return `model`, if it is a fitted model of any kind."""
    if not isinstance(model, AnyModel):
        raise DataError(f"Expected a fitted Model, not a {type(model).__name__}. Make one with fasthaz.fit(cohort).")
    return model


def fits_of(model: AnyModel) -> list[Fitted]:
    """Return every single fit in a model of any kind. The first is the chosen model, imputation or group."""
    return require_model(model)._fits()


def heading_of(model: AnyModel) -> list[Note]:
    """Return the lines that describe a model of any kind."""
    return require_model(model)._heading()
