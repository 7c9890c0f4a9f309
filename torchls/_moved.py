"""Lets pickles find classes and functions under the private names that a release gave them.

`torch.save` records the module that defines each object. Entries here are never removed.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# A module that is gone, and the one that has its names now...
_MODULES = {
    "completion._als": "completion.trainers.als",
    "completion._gibbs": "completion.trainers.gibbs",
    "completion._implicit": "completion.trainers.implicit",
    "completion._model": "completion.models.factorization",
    "completion._objective": "completion.models.objective",
    "completion._recommend": "completion.ranking.results",
    "completion._seen": "completion.models.released",
    "completion._sgd": "completion.trainers.sgd.trainer",
    "completion._spread": "completion.models.released",
    "completion.models.base.seen": "completion.models.released",
    "completion.models.item_to_item.ease": "completion.models.released",
    "completion.models.item_to_item.knn": "completion.models.released",
    "completion.models.parts.discounts": "completion.models.released",
    "completion.models.parts.features": "completion.models.released",
    "completion.models.parts.neighbors": "completion.models.neighbors",
    "completion.models.parts.posterior": "completion.models.released",
    "completion.models.parts.time_effects": "completion.models.time_effects",
    "completion.models.uses.explanation": "completion.ranking.results",
    "completion.ranking.top_items": "completion.ranking.results",
    "data._loader": "data._loading.loader",
    "data._prepared": "data._preparing.prepared",
    "data._prepared_file": "data._preparing.array_file",
    "data._read": "data",
    "data._windows": "data._loading.windows",
    "linalg._pivoted_qr": "linalg._orthogonal.pivoted_qr",
    "linalg._qr": "linalg._orthogonal.qr",
    "linalg._qr_updates": "linalg._orthogonal.qr_updates",
    "linalg._quantize": "linalg._sketches.quantize",
    "linalg._random": "_core.random",
    "linalg._sketch": "linalg._sketches.sketch",
    "linalg._sketch_sampling": "linalg._sketches.sampling",
    "linalg._sketch_transforms": "linalg._sketches.transforms",
    "linalg._subspaces": "linalg._orthogonal.subspaces",
    "solvers._augmented": "solvers._variants.augmented",
    "solvers._auto": "solvers._methods.auto",
    "solvers._cholesky": "solvers._methods.cholesky",
    "solvers._cod": "solvers._methods.cod",
    "solvers._direct": "solvers._system.refinement",
    "solvers._errors_in_variables": "solvers._variants.errors_in_variables",
    "solvers._generalized": "solvers._variants.generalized",
    "solvers._indefinite": "solvers._variants.indefinite",
    "solvers._interface": "solvers._system.interface",
    "solvers._lsqr": "solvers._methods.lsqr",
    "solvers._penalized": "solvers._variants.penalized",
    "solvers._qr": "solvers._methods.qr",
    "solvers._restricted": "solvers._variants.restricted",
    "solvers._ridge_path": "solvers._variants.ridge_path",
    "solvers._sketch": "solvers._methods.sketch_and_precondition",
    "solvers._sketched": "solvers._variants.sketch_and_solve",
    "solvers._svd": "solvers._methods.svd",
    "solvers._two_sided": "solvers._variants.two_sided",
    "stats._anova": "stats._selection.anova",
    "stats._bayes": "stats._bayesian.regression",
    "stats._bayes_selection": "stats._bayesian.selection",
    "stats._comparison": "stats._selection.comparison",
    "stats._conjugate": "stats._bayesian.conjugate",
    "stats._estimates": "stats._inference.estimates",
    "stats._families": "stats._generalized.families",
    "stats._gibbs": "stats._bayesian.gibbs",
    "stats._glm": "stats._generalized.glm",
    "stats._glm_fit": "stats._generalized.fit",
    "stats._gp": "stats._gaussian_process.process",
    "stats._influence": "stats._linear.diagnostics",
    "stats._inputs": "stats._reading.columns",
    "stats._irls": "stats._generalized.irls",
    "stats._kernels": "stats._gaussian_process.kernels",
    "stats._laplace": "stats._bayesian.laplace",
    "stats._linear_fit": "stats._linear.fit",
    "stats._multinomial": "stats._generalized.multinomial",
    "stats._newton": "stats._generalized.newton",
    "stats._noise": "stats._linear.whitening",
    "stats._ols": "stats._linear.ols",
    "stats._point_fits": "stats._linear.point_fits",
    "stats._samples": "stats._bayesian.samples",
    "stats._stepwise": "stats._selection.stepwise",
    "stats._table": "stats._inference.table",
}
# ...but for these, which went elsewhere or were renamed.
_NAMES = {
    "completion._model.load": "completion.load",
    "completion._spread.Spread": "completion.models.released.Part",
    "completion.models.item_to_item.ease.EaseModel": "completion.Recommender",
    "completion.models.item_to_item.knn.NeighborModel": "completion.Recommender",
    "completion.models.parts.discounts.Discounts": "completion.models.released.Part",
    "completion.models.parts.features.ItemFeatures": "completion.models.released.Part",
    "completion.models.parts.features.UserFeatures": "completion.models.released.Part",
    "completion.models.parts.neighbors.Neighbors": "completion.models.released.Part",
    "completion.models.parts.posterior.Posterior": "completion.models.released.Part",
    "completion.models.parts.time_effects.TimeEffects": "completion.models.released.Part",
    "solvers._lsqr.factorize": "solvers._methods.scaling.factorize",
    "stats._estimates.LinkedPrediction": "stats._generalized.fit.LinkedPrediction",
}


class _Finder:
    """Python asks it only for modules that it has not found itself."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        old = name.removeprefix("torchls.")
        is_package = any(module.startswith(f"{old}.") for module in _MODULES)
        if old == name or not (is_package or old in _MODULES):
            return None
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """An ordinary empty module will do."""

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("torchls.")

        def find(name: str) -> Any:
            if name.startswith("__") or old not in _MODULES:
                raise AttributeError(name)
            home, _, name = _NAMES.get(f"{old}.{name}", f"{_MODULES[old]}.{name}").rpartition(".")
            return getattr(importlib.import_module(f"torchls.{home}"), name)

        vars(module)["__getattr__"] = find


def install() -> None:
    sys.meta_path.append(_Finder())
