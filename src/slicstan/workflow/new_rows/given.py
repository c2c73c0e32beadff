"""Which of the outcomes that new data give are drawn again, which stay, and what those that stay tell of."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from slicstan.errors import warn
from slicstan.workflow.drawing import Drawing
from slicstan.workflow.generative import GenerativeModel
from slicstan.workflow.new_rows.parameters import with_descendants
from slicstan.workflow.new_rows.setting import Setting


def read_by_densities(model: GenerativeModel) -> list[str]:
    """The outcomes that some distribution depends on."""
    return [name for name in model.outcomes if any(model.is_read_by(name, other) for other in model.unknowns)]


class GivenOutcomes:
    """These stay: a covariate, the known part of a series, and a reading of a latent that a missing outcome shares."""

    def __init__(self, setting: Setting) -> None:
        self._setting, model = setting, setting.model
        self._arrays = arrays = dict(setting.inputs.arrays)
        # A scalar that an outcome reaches, as through the scale of a prior, is known from the fit.
        between = [
            *model.outcomes,
            *[name for name in model.parameters if setting.shapes[name] or name in setting.drawn],
        ]
        self._after = {name: self._descendants(name, between) for name in (*model.outcomes, *setting.drawn)}
        series = [name for name in model.outcomes if name in self._after[name]]
        covariates = [n for n in model.outcomes if any(n not in self._after[o] for o in self._outcomes_after(n))]
        for name in [name for name in series if name not in covariates and self._goes_on(name)]:
            if not any(np.isnan(arrays[other]).any() for other in self._outcomes_after(name)):
                for other in self._outcomes_after(name):
                    arrays[other] = np.where(setting.unseen[other], np.nan, arrays[other])
        self.staying = [*covariates, *[name for name in series if name in setting.imputed]]
        self.staying += [name for name in series if any(map(self._is_asked, self._outcomes_after(name)))]
        given = [name for name in model.outcomes if (setting.unseen[name] & ~np.isnan(arrays[name])).any()]
        self._add_readings(given)
        drawn = [*setting.drawn, *filter(self._is_asked, model.outcomes)]
        pairs = [(one, name) for one in drawn for name in given if name in self.staying and self._tells_of(name, one)]
        self.readings = list(dict.fromkeys(name for _, name in pairs))
        """The outcomes that stay, and that depend on something that is drawn."""
        self.informed = list(dict.fromkeys(one for one, _ in pairs))
        """What those depend on."""

    def _descendants(self, name: str, among: list[str]) -> set[str]:
        model = self._setting.model
        found = {other for other in among if model.is_read_by(name, other)}
        return (
            found
            | {*with_descendants(model, found - {name}, [each for each in among if each != name])}
            | {name for other in found if model.is_read_by(other, name)}
        )

    def _outcomes_after(self, name: str) -> list[str]:
        return [other for other in self._setting.model.outcomes if other in self._after[name]]

    def _is_asked(self, name: str) -> bool:
        return bool(np.isnan(self._arrays[name]).any())

    def _goes_on(self, name: str) -> bool:
        """Whether the fit's values are the start of it."""
        unseen = self._setting.unseen[name]
        return (
            bool(unseen.any() and not unseen.all()) and self._arrays[name].size > self._setting.changes.old[name].size
        )

    def _add_readings(self, given: list[str]) -> None:
        for latent in self._setting.drawn:
            sharing = self._outcomes_after(latent)
            unused = [name for name in sharing if name in given and name not in self.staying]
            asked = [name for name in sharing if name not in given and self._is_asked(name)]
            if asked:
                self.staying += unused
        for latent in self._setting.drawn:
            unused = [name for name in self._outcomes_after(latent) if name in given and name not in self.staying]
            if len(unused) > 1 or any(map(self._is_asked, unused)):
                names = " and ".join(f"`{name}`" for name in unused)
                advice = "Leave out of the data all of what is to be predicted, or fit with these rows too."
                warn(f"The given values of {names} are drawn again, and do not inform `{latent}`. {advice}")
                return

    def _tells_of(self, name: str, drawn: str) -> bool:
        if name not in self._after[drawn]:
            return False
        if drawn not in self._arrays:
            return True
        changes, missing, known = self._setting.changes, np.isnan(self._arrays[drawn]), ~np.isnan(self._arrays[name])
        axes = changes.of[name]
        if not axes or axes != changes.of[drawn] or missing.shape != known.shape or changes.indices.keys() & {*axes}:
            return True
        # No row depends on a later one, so a series that is known up to some row needs no more than that.
        linked = [at for at, axis in enumerate(axes) if axis in self._setting.linked]
        if len(axes) > 1 and len(linked) != 1:
            return True
        at = linked[0] if linked else 0
        others = tuple(each for each in range(len(axes)) if each != at)
        return bool((np.logical_or.accumulate(missing.any(axis=others)) & known.any(axis=others)).any())

    def drawing(self) -> Drawing:
        drawing = self._setting.drawing(self.staying)
        return replace(drawing, inputs=replace(drawing.inputs, arrays=self._arrays))
