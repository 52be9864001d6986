"""The result of a fit, which codes new signals and converts to and from the contents of a saved model."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from mscapps.compute.blocks import Block
from mscapps.compute.memory import require_room_to_code
from mscapps.compute.threads import Workers, start_workers
from mscapps.engine.apply.calibration import Calibration
from mscapps.engine.apply.encode import Encoding, codes_of, encoder
from mscapps.engine.apply.predict import predictor
from mscapps.engine.families.base import State
from mscapps.engine.families.correlation import with_omega
from mscapps.engine.model import Model, from_arrays, initial_model, to_arrays
from mscapps.engine.positions import Positions
from mscapps.engine.record import FitRecord
from mscapps.engine.select.n_components import has_spare_atoms
from mscapps.engine.settings import Settings
from mscapps.engine.signals import allowing_gaps, read_signals
from mscapps.messages import Advice, InputError, Message, counted, progress_bar, warn


@dataclass(frozen=True, eq=False)
class Findings:
    """What a fit found beside its atoms. `MSC` documents each field, under its name with an underscore."""

    n_components: int
    n_features_in: int
    n_levels: np.ndarray | None
    selection: dict[str, np.ndarray] | None
    correlation: str | None
    correlation_test: dict[str, Any] | None
    stability: np.ndarray | None
    stable: np.ndarray | None
    sparsity: int
    bic: np.ndarray
    converged: bool
    n_iter: int
    objective_trace: np.ndarray
    log_likelihood_trace: np.ndarray
    size_probabilities: np.ndarray
    atom_penalty: np.ndarray
    effects: np.ndarray
    noise_variance: np.ndarray | None = None
    omega: float | np.ndarray | None = None
    dispersion: np.ndarray | None = None

    def reordered(self, order: np.ndarray) -> "Findings":
        """Return the findings of the model whose atom k is this one's atom ``order[k]``."""
        by_atom = {name: getattr(self, name) for name in ("stability", "stable", "atom_penalty")}
        return replace(self, **{name: each[order] for name, each in by_atom.items() if each is not None})


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted model. It holds no signals, and its methods never change it.

    Attributes
    ----------
    atoms : ndarray of shape (K, m)
        The atoms, in the floating-point type of the data.
    asked, settings : Settings
        The settings as the caller gave them, and the same with each "auto" replaced by the chosen value.
        Coding takes its threads and its progress bar from `asked`.
    arrays : mapping of str to ndarray
        The priors, the noise parameters, the positions and the calibration, under their stored keys.
    findings, record
        What the fit found, and what it did.
    """

    atoms: np.ndarray
    asked: Settings
    settings: Settings
    arrays: Mapping[str, np.ndarray]
    findings: Findings
    record: FitRecord

    @property
    def positions(self) -> Positions:
        return Positions.from_arrays(self.arrays)

    @property
    def model(self) -> Model:
        """The model that scores signals. It is built anew each time, so its caches are not kept."""
        return from_arrays(initial_model(self.settings, self.positions), self.atoms, self.arrays)

    def with_signs(self, signs: np.ndarray) -> "Fitted":
        """Multiply each atom, and so its coefficients, by 1 or -1."""
        return self._with_model(self.model.with_signs(signs))

    def reordered(self, order: np.ndarray) -> "Fitted":
        """Return the model whose atom k is this one's atom ``order[k]``."""
        return replace(self._with_model(self.model.reordered(order)), findings=self.findings.reordered(order))

    def _with_model(self, model: Model) -> "Fitted":
        return replace(
            self, atoms=model.atoms.astype(self.atoms.dtype), arrays={**self.arrays, **to_arrays(model)}
        )

    def offset_and_trials(self, offset: Any, trials: Any) -> tuple[Any, Any]:
        """Return the offset and the trials that are given, or else those of the fit."""
        known = {"offset": offset, "trials": trials}
        for name in [name for name, given in known.items() if given is None and name in self.arrays]:
            if not self.arrays[name].size:
                raise InputError(
                    f"The model was fitted with values of {name} that differ between signals.",
                    Advice("pass `{name}` here too", name=name),
                )
            known[name] = self.arrays[name]
        return known["offset"], known["trials"]

    def read(
        self, x: Any, offset: Any = None, trials: Any = None, missing: np.ndarray | None = None
    ) -> Block:
        """Check a matrix of new signals, and put it in the form that the methods below take."""
        return read_signals(self.settings, x, *self.offset_and_trials(offset, trials), missing)[0]

    def codes(self, signals: Block) -> np.ndarray:
        """Find each signal's coefficients on its most probable support."""
        with self._coding(signals, n_tables=1) as (workers, report):
            return codes_of(allowing_gaps(self.model, signals), signals, workers, report)

    def encode(self, signals: Block, n_supports: int) -> Encoding:
        """Find the codes, the `n_supports` most probable supports and the noise of each signal."""
        return Encoding(**self._encode(self.model, signals, n_supports, Calibration.from_arrays(self.arrays)))

    def encode_on(
        self,
        positions: Positions,
        atoms: np.ndarray,
        signals: Block,
        n_supports: int,
        calibrated: bool = True,
    ) -> Encoding:
        """Encode signals that lie on other `positions`, where the atoms take the values `atoms`."""
        calibration = Calibration.from_arrays(self.arrays) if calibrated else None
        model = self.model
        model = replace(model, atoms=atoms.astype(np.float64), family=model.family.on_positions(positions))
        return Encoding(**self._encode(model, signals, n_supports, calibration))

    def log_likelihood(self, signals: Block) -> np.ndarray:
        """Compute each signal's log-likelihood, with its support and coefficients integrated out."""
        return self._encode(self.model, signals, None, None)["log_likelihood"]

    def predict(self, signals: Block) -> State:
        """Find each signal's posterior mean coefficients and its noise, as `predictor` names them."""
        predict = predictor(allowing_gaps(self.model, signals), signals.x.dtype)
        with self._coding(signals, n_tables=1) as (workers, report):
            return workers.stack(predict, signals, report)

    def _encode(
        self, model: Model, signals: Block, n_supports: int | None, calibration: Calibration | None
    ) -> State:
        encode = encoder(allowing_gaps(model, signals), signals.x.dtype, n_supports, calibration)
        with self._coding(signals, n_tables=3 if n_supports else 1) as (workers, report):
            return with_omega(workers.stack(encode, signals, report), self.settings.correlation)

    @contextmanager
    def _coding(self, signals: Block, n_tables: int) -> Iterator[tuple[Workers, Callable[[int], object]]]:
        require_room_to_code(signals, len(self.atoms), n_tables)
        with (
            progress_bar("Coding", "signals", self.asked.progress, len(signals)) as bar,
            start_workers(self.asked.n_jobs, self.asked.block_size) as workers,
        ):
            yield workers, bar.update

    def warn_of_limits(self) -> None:
        """Warn if a limit in the settings ended the search for K or d, or stopped EM before it converged."""
        record, selection = self.record, self.findings.selection
        most = None if selection is None else selection["n_components"].max()
        if most and record.n_components > 1 and not has_spare_atoms(most, record.n_components):
            warn(
                f"Held-out likelihood was still rising near {most} atoms, the most that were tried.",
                Advice("raise `max_components`", "set `n_components` from the selection curve"),
                category=ConvergenceWarning,
            )
        if record.sparsity_set_by == "highest" and len(record.sparsities_tried) > 1:
            warn(
                Message("BIC was still falling at `max_sparsity={d}`.", d=record.sparsity),
                Advice(
                    "raise `max_sparsity`",
                    "set `correlation` if the noise is correlated, which also makes BIC ask for more atoms",
                ),
                category=ConvergenceWarning,
            )
        if not record.converged:
            warn(
                f"EM did not converge in {counted(self.settings.max_iter, 'iteration')}.",
                Advice("raise `max_iter`", "raise `tol`"),
                category=ConvergenceWarning,
            )

    def attributes(self) -> dict[str, Any]:
        """Return the atoms and the findings under the names of the attributes of `MSC`."""
        found = {f"{name}_": value for name, value in vars(self.findings).items()}
        return {"components_": self.atoms} | found

    def stored(self) -> dict[str, Any]:
        """Return the contents of a saved `MSC`, which a saved `BrainNetworks` holds too."""
        first_atoms = None if self.asked.dict_init is None else np.asarray(self.asked.dict_init)
        return {
            "params": replace(self.asked, dict_init=first_atoms, random_state=self.asked.seed).as_params(),
            "fitted": self.attributes(),
            "settings": self.settings.as_params(),
            "arrays": dict(self.arrays),
            "record": self.record.stored(),
        }

    @classmethod
    def restored(cls, contents: Mapping[str, Any]) -> "Fitted":
        """Rebuild the value from `stored` contents. A missing record is recovered as far as possible."""
        found = {field.name: contents["fitted"].get(f"{field.name}_") for field in fields(Findings)}
        if contents.get("record"):
            record = FitRecord.restored(contents["record"])
        else:
            record = FitRecord.recovered(contents["params"], found | {"objective": found["objective_trace"]})
            record = replace(record, n_positions=found["n_features_in"])
        asked, settings = (Settings.from_params(contents[name]) for name in ("params", "settings"))
        return cls(
            contents["fitted"]["components_"], asked, settings, contents["arrays"], Findings(**found), record
        )
