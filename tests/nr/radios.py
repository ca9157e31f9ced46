"""Random recordings as radios write them, and how the command fares on each against the same one written cleanly."""

import contextlib
import io
import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import scipy.io
import scipy.signal
import torch

import torchgevd as tg
from torchgevd import nr
from torchgevd.cli import main
from torchgevd.nr.modulation import Sampling

MOST_EXCESS = 3.0  # A trusted slot's EVM may be this many dB above that of the clean recording.
RATIOS = ((1, 1), (1, 1), (1, 1), (25, 24), (325, 384), (125, 96), (1000, 1001))  # The file's rate over the FFT's.


@dataclass
class Outcome:
    """``problems`` lists what went wrong. ``excess`` is the worst trusted slot's EVM over the clean one's, in dB."""

    about: dict
    refused: bool = False
    excess: float = 0.0
    trusted: int = 0
    gaps: int = 0
    cost: int = 0
    problems: list = field(default_factory=list)


class Cell:
    """Random settings, channels and noise, and the slots that the users send with full and with changing grants."""

    def __init__(self, draw, snr_db):
        self.spacing = float(draw.choice([15e3, 30e3, 30e3, 60e3]))
        self.blocks, self.antennas = int(draw.choice([3, 4, 6, 8, 11, 16, 24])), int(draw.choice([1, 2, 4]))
        self.sampling = Sampling(
            128 * (int(12 * self.blocks / 0.75 / 128) + draw.integers(1, 3)) * self.spacing, self.spacing
        )
        self.snr_db, self.carrier = draw.uniform(*snr_db), float(draw.choice([0, 3619.2e6, 1842.5e6, 3489.42e6]))
        self.offset = draw.uniform(-2, 2) * self.spacing * draw.choice([0, 0.1, 1])
        users, length = int(draw.integers(1, min(self.antennas, 2) + 1)), int(draw.choice([1, 1, 1, 2]))
        self.dmrs = {"ports": sorted(draw.choice(4, users, replace=False).tolist()), "n_id": int(draw.integers(1008))}
        self.dmrs |= {"config_type": int(draw.choice([1, 1, 2])), "length": length}
        self.dmrs |= {
            "additional_position": int(draw.integers(4 - length)),
            "type_a_position": int(draw.choice([2, 2, 3])),
        }
        self.slots = int(draw.integers(160)) + np.arange(draw.integers(7, 15))
        schedule = nr.Schedule(self.blocks, self.spacing, self.dmrs)
        pilots, free = schedule(self.slots).numpy(), schedule.reserved(self.slots).numpy()[:, None]
        self.data = ~free & np.ones(pilots.shape, bool)
        self.full = np.where(free, pilots, np.exp(0.5j * np.pi * (draw.integers(4, size=pilots.shape) + 0.5)))
        self.granted = np.ones((len(self.slots), users, 1, self.blocks), bool)
        self.grants = str(draw.choice(["fixed", "fixed", "changing", "idle"]))
        for slot in self.granted[2:] if self.grants != "fixed" else ():
            for user in slot if self.grants == "changing" else ():
                width = draw.integers(min(3, self.blocks), self.blocks + 1)
                user[0] = np.roll(np.arange(self.blocks) < width, draw.integers(self.blocks - width + 1))
            slot &= draw.random() > 0.3 or self.grants == "changing"
        self.granted = self.granted.repeat(12, -1)
        # Each user has five paths within a quarter of the prefix, which fade slowly.
        shape = (users, self.antennas, 5)
        self.delays = np.sort(draw.uniform(0, draw.uniform(0, 0.25) * self.sampling.prefix, (users, 5)))
        self.gains = (draw.normal(size=shape) + 1j * draw.normal(size=shape)) * 0.6 ** np.arange(5)
        self.gains /= np.sqrt((abs(self.gains) ** 2).sum(-1).mean(-1))[:, None, None]
        self.dopplers = draw.uniform(-30, 30, (users, 5))
        self.starts = self.sampling.span(self.slots[0], np.arange(len(self.slots) + 1))
        self.noise = (
            _noise(draw, self.antennas, self.starts[-1] + 8) * (10 ** (-self.snr_db / 10) / self.sampling.size) ** 0.5
        )

    def samples(self, grid):
        """What the antennas hear ``(N, n)`` of the users' ``grid``."""
        rate, how = self.sampling.rate, {"carrier_frequency": self.carrier, "first_slot": int(self.slots[0])}
        sent = np.fft.fft(nr.modulate(torch.from_numpy(grid), rate, self.spacing, **how).numpy(), self.noise.shape[1])
        time, frequency = np.arange(sent.shape[1]) / rate, np.fft.fftfreq(sent.shape[1])
        paths = np.fft.ifft(sent[:, None] * np.exp(-2j * np.pi * self.delays[..., None] * frequency))
        paths *= np.exp(2j * np.pi * (self.dopplers[..., None] + self.offset) * time)
        return np.einsum("knp,kpt->nt", self.gains, paths) + self.noise

    def flags(self, **changes):
        """The command's flags, with ``changes`` to them or to the DMRS."""
        dmrs = {name: changes.pop(name, x) for name, x in self.dmrs.items()}
        words = " ".join(f"{name}={','.join(map(str, np.atleast_1d(x)))}" for name, x in dmrs.items())
        flags = {"spacing": self.spacing, "resource_blocks": self.blocks} | changes | {"dmrs": words}
        return " ".join(f"--{name.replace('_', '-')} {x}" for name, x in flags.items() if x is not None)

    def evm(self, out, row, t):
        """Of the data granted in slot ``t``, after an MMSE equaliser with the channels of a ``row``, in dB."""
        sends = self.data[t] & self.granted[t]
        h = (out["channel"][row].numpy() * sends[:, None]).transpose(2, 3, 1, 0).astype(complex)
        y, matched = out["received"][row].numpy().transpose(1, 2, 0)[..., None], h.conj().swapaxes(-1, -2)
        noise = (abs(h) ** 2).sum() / sends.sum() / self.antennas * 10 ** (-self.snr_db / 10) + 1e-30
        x = np.linalg.solve(matched @ h + noise * np.eye(len(sends)), matched @ y)[..., 0].transpose(2, 0, 1)
        return 10 * np.log10((abs(x - self.full[t]) ** 2)[sends].mean())


def _noise(draw, *shape):
    return (draw.normal(size=shape) + 1j * draw.normal(size=shape)) / 2**0.5


def _gaps(draw, cell, start, scale):
    """Up to two losses ``(first sample, length)``, three slots apart or more: of any length, or of whole symbols."""
    slot, gaps = cell.starts[1], []
    for _ in range(draw.integers(3)):
        lengths = (np.exp(draw.uniform(np.log(4), np.log(2.5 * slot))), draw.integers(20, 1001), slot)
        lost = draw.choice([*lengths, cell.sampling.start(2) - cell.sampling.start(1)], p=[0.45, 0.35, 0.1, 0.1])
        at = draw.uniform(start, cell.starts[-1] - lost)
        if all(at > (a + n) / scale + 3 * slot or at + lost + 3 * slot < a / scale for a, n in gaps):
            gaps.append((round(at * scale), round(lost * scale)))
    return sorted(gaps)


def _save(folder, kind, samples, rate, carrier, captures):
    """Write the samples, and return the file's name with the flags that it needs."""
    parts = np.ascontiguousarray(samples.T).astype("<c8").view("<f4")
    if kind.endswith("16"):
        parts = (parts / abs(parts).max() * 32000).round().astype("<i2")
    if kind == "mat":
        scipy.io.savemat(folder / "x.mat", {"waveform": samples.T, "sample_rate": rate})
        return folder / "x.mat", {"carrier": carrier}
    if not kind.startswith("c"):
        parts.tofile(folder / "x.dat")
        return folder / "x.dat", {"sample_rate": rate, "carrier": carrier, "format": kind, "antennas": len(samples)}
    parts.tofile(folder / "x.sigmf-data")
    about = {"core:datatype": f"{kind}_le", "core:sample_rate": rate, "core:num_channels": len(samples)}
    captures = [{"core:sample_start": a, "core:global_index": b, "core:frequency": carrier} for a, b in captures]
    (folder / "x.sigmf-meta").write_text(json.dumps({"global": about, "captures": captures}))
    return folder / "x.sigmf-meta", {}


def _wrong_setting(draw, cell, flags):
    """A change to the flags, and the words with which a refusal names it."""
    dmrs = cell.dmrs
    choices = [
        ({"type_a_position": 5 - dmrs["type_a_position"]}, "type_a_position"),
        ({"additional_position": (dmrs["additional_position"] + 1) % (4 - dmrs["length"])}, "additional_position"),
        ({"n_id": (dmrs["n_id"] + int(draw.integers(1, 1008))) % 1008}, "identity"),
        ({"resource_blocks": cell.blocks - 1}, "resource"),
        ({"spacing": cell.spacing / 2 if cell.spacing > 15e3 else 30e3}, "spacing"),
        ({"config_type": 3 - dmrs["config_type"]}, "config_type"),
    ]
    if "carrier" in flags:
        choices.append(({"carrier": None}, "--carrier"))
    if "format" in flags:
        choices.append(({"format": "int16" if flags["format"] == "float32" else "float32"}, "format"))
        choices.append(({"sample_rate": 2 * flags["sample_rate"]}, "sample rate"))
    return choices[draw.integers(len(choices))]


def _estimate(path, flags, estimator):
    out, printed = path.with_name("out.npz"), io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
        status = main(["estimate", str(path), *f"{flags} --estimator {estimator} --force --out".split(), str(out)])
    return None if status else tg.io.read_estimates(out), printed.getvalue()


def trial(seed: int, folder: Path, estimator: str = "ls", snr_db: tuple[float, float] = (10, 35)) -> Outcome:
    """Write one random recording and its clean twin, and compare what the command makes of them."""
    draw = np.random.default_rng(seed)
    cell = Cell(draw, snr_db)
    (up, down), kind = RATIOS[draw.integers(len(RATIOS))], str(draw.choice(["cf32", "ci16", "float32", "int16", "mat"]))
    start, stated = int(draw.integers(2) * draw.integers(cell.starts[1])), kind[0] == "c" and draw.random() < 0.5
    gaps, junk = _gaps(draw, cell, start, up / down), int(draw.choice([0, 0, 1]) * draw.integers(100, 3000))

    samples = scipy.signal.resample_poly(cell.samples(cell.full * cell.granted), up, down, -1, ("kaiser", 9.0))
    kept = np.arange(samples.shape[1]) >= round(start * up / down)
    for at, lost in gaps:
        kept[at : at + lost] = False
    index = np.flatnonzero(kept)
    loud = samples.std() * 10 ** draw.uniform(0, 1.5) * _noise(draw, cell.antennas, junk)
    firsts = [0, *np.flatnonzero(np.diff(index) > 1) + 1]
    captures = [(int(junk + n), int(index[n])) for n in firsts] if stated else [(0, 0)]
    path, flags = _save(
        folder, kind, np.c_[loud, samples[:, kept]], cell.sampling.rate * up / down, cell.carrier, captures
    )
    wrong, cause = _wrong_setting(draw, cell, flags) if draw.random() < 0.2 else ({}, None)
    out, printed = _estimate(path, cell.flags(**flags | wrong), estimator)

    about = {name: getattr(cell, name) for name in ("spacing", "blocks", "antennas", "snr_db", "grants", "dmrs")}
    about |= {"fft": cell.sampling.size, "ratio": (up, down), "kind": kind, "start": start, "junk": junk}
    outcome = Outcome(about | {"gaps": gaps, "stated": stated, "wrong": wrong, "printed": printed}, out is None)
    if out is None:
        if cause is None or cause not in printed.rpartition("error:")[2]:
            outcome.problems.append("the refusal does not name the cause")
        return outcome

    # Each slot is known by where it begins and ends in the file, since a gap moves either.
    edges = np.round(cell.starts * up / down).astype(int)
    places = edges - index[0] if stated else junk + np.searchsorted(index, edges)
    path, flags = _save(folder, "cf32", cell.samples(cell.full), cell.sampling.rate, cell.carrier, [(0, 0)])
    clean, _ = _estimate(path, cell.flags(), estimator)
    if clean is None or len(clean["trusted"]) != len(cell.slots) or not clean["trusted"].all():
        outcome.problems.append("the clean recording is not trusted throughout")
        return outcome
    # Resampling spreads loud junk into a slot that begins right after it.
    wanted = cell.granted.any((1, 2, 3)) & (
        cell.starts[:-1] >= start + (cell.sampling.size if junk and up != down else 0)
    )
    for row in np.flatnonzero(out["trusted"]):
        first = int(out["first_sample"][row])
        t = np.minimum(abs(places[:-1] - first), abs(places[1:] - np.diff(edges) - first)).argmin()
        if out["slot"][row] != clean["slot"][t] or not cell.granted[t].any():
            outcome.problems.append(f"row {row} is trusted, but is another slot or an idle one")
            continue
        excess = cell.evm(out, row, t) - cell.evm(clean, t, t)
        outcome.excess, outcome.trusted, wanted[t] = max(outcome.excess, excess), outcome.trusted + 1, False
        if excess > MOST_EXCESS:
            outcome.problems.append(f"slot {t} is trusted with an EVM {excess:.1f} dB above the clean one")
    # Slots that a long gap takes whole are not counted as its cost.
    whole = sum(max(lost - 1, 0) // np.diff(edges).min() for _, lost in gaps)
    outcome.gaps, outcome.cost = len(gaps), max(int(wanted.sum()) - whole, 0)
    if outcome.cost > 2 * len(gaps):
        outcome.problems.append(f"{len(gaps)} gaps cost the slots {np.flatnonzero(wanted).tolist()}")
    return outcome
