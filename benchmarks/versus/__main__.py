"""Time ecgjax beside the same networks in PyTorch, and print a table."""

import argparse
import statistics
import sys
from importlib.metadata import version

from timing import machine, rate

from versus.cases import CASES, FAMILIES, Case, Problem, Variant
from versus.worker import Worker

_MATRIX = {"cpu": 2048}  # and 8192 elsewhere
_TRIALS, _LONG_S = 3, 2  # turns to choose among PyTorch's ways; one, if a call is long


class Entry:
    """A contender, set up and called once."""

    def __init__(self, case: Case, variant: Variant, problem: Problem) -> None:
        self.case, self.variant = case, variant
        self.worker = Worker(variant.framework, variant.keeps_memory, variant.huge_pages)
        self.first_s = self.worker.begin("contender", case, variant, problem)
        self.seconds: list[float] = []
        self.peak_bytes = 0

    @property
    def median(self) -> float:
        return statistics.median(self.seconds)

    def close(self) -> None:
        self.peak_bytes = self.worker.peak_bytes()
        self.worker.close()


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def race(entries: list[Entry], rounds: int) -> None:
    for entry in entries:
        entry.seconds = []
    for _ in range(rounds):
        for entry in entries:
            entry.seconds.append(entry.worker.turn())


def best_of_pytorch(case: Case, problem: Problem, may_compile: bool) -> Entry:
    """In float32. Each way to speed it up is added to the best so far, and kept if it helps."""
    entries = [Entry(case, Variant("pytorch"), problem)]
    ways = {
        "channels_last": case.planes,
        "keeps_memory": True,
        "huge_pages": case.own_jit,
        "compiled": may_compile,
    }
    best = entries[0]
    race(entries, _TRIALS if best.first_s < _LONG_S else 1)
    for way in (way for way, possible in ways.items() if possible):
        entries.append(Entry(case, best.variant._replace(**{way: True}), problem))
        short = best.median < _LONG_S
        race([best, entries[-1]] if short else entries[-1:], _TRIALS if short else 1)
        best, loser = sorted((best, entries[-1]), key=lambda entry: entry.median)
        loser.close()
        say(
            f"  passed over {loser.variant}: {loser.median / best.median:.2f} times as slow, "
            f"first call {loser.first_s:.0f} s, {loser.peak_bytes / 2**20:.0f} MB"
        )
    return best


def has_bfloat16(case: Case, is_allowed: bool) -> bool:
    """An ensemble would only repeat what one member shows."""
    return is_allowed and case.members <= 1 and not case.own_jit


def compare(
    case: Case, problem: Problem, rounds: int, best: Entry | None, bfloat16: bool
) -> list[Entry]:
    precisions = ("float32", "bfloat16")[: 1 + (bfloat16 and not case.members)]
    entries = [Entry(case, Variant("ecgjax", each), problem) for each in precisions]
    if case.own_jit:  # where the commands' tuning is missing
        entries.append(Entry(case, Variant("ecgjax", huge_pages=True), problem))
    if best:
        entries.append(best)
    if best and bfloat16:
        entries.append(Entry(case, best.variant._replace(precision="bfloat16"), problem))
    race(entries, min(rounds, 2) if case.members > 1 else rounds)
    for entry in entries:
        entry.close()
    return entries


def product_peak(platform: str, precisions: tuple[str, ...]) -> dict[str, float]:
    """FLOP/s of a large matrix product, in the better framework's best turn."""
    size, peaks = _MATRIX.get(platform, 8192), dict.fromkeys(precisions, 0.0)
    for framework in ("ecgjax", "pytorch")[: 1 if platform == "tpu" else 2]:
        worker = Worker(framework)
        for precision in peaks:
            worker.begin("product", size, precision)
            peaks[precision] = max(peaks[precision], *(2 * size**3 / worker.turn() for _ in "123"))
        worker.close()
    return peaks


def report(name: str, problem: Problem, entries: list[Entry], peaks: dict[str, float]) -> None:
    for entry in entries:
        cells = (
            name,
            entry.variant,
            rate(entry.seconds, entry.case.batch_size),
            f"{problem.flops / entry.median / peaks[entry.variant.precision]:.0%}",
            f"{max(entry.first_s - entry.median, 0):.1f}",
            f"{entry.peak_bytes / 2**20:.0f}",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def ratio(entries: list[Entry], precisions: tuple[str, ...]) -> float:
    """Of the medians of each framework's fastest."""
    allowed = [entry for entry in entries if entry.variant.precision in precisions]
    ours, theirs = (
        min(entry.median for entry in allowed if entry.variant.framework == framework)
        for framework in ("ecgjax", "pytorch")
    )
    return theirs / ours


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--eager", action="store_true", help="do not try torch.compile")
    parser.add_argument("--float32", action="store_true", help="skip bfloat16, as for AVX2")
    arguments = parser.parse_args()
    bfloat16 = {name: has_bfloat16(CASES[name], not arguments.float32) for name in arguments.only}

    peaks: dict[str, float] = {}
    chosen: dict[str, Variant] = {}  # for evaluation, by twin
    ratios = {}
    for name in arguments.only:
        say(name)
        case, poser = CASES[name], Worker("ecgjax")
        problem = poser.run("pose", case)
        poser.close()
        if not peaks:
            precisions = ("float32", "bfloat16")[: 1 + any(bfloat16.values())]
            peaks = product_peak(problem.platform, precisions)
            print(
                f"{machine()}; {problem.platform}; JAX {version('jax')}, torch {version('torch')}"
            )
            print("Peak GFLOP/s:", ", ".join(f"{k} {v / 1e9:.0f}" for k, v in peaks.items()))
            print("| case | contender | a second | of the peak | compiling, s | memory, MB |")

        if problem.platform == "tpu":  # which PyTorch does not drive
            best = None
        elif case.members and case.twin in chosen:
            best = Entry(case, chosen[case.twin], problem)
        else:
            best = best_of_pytorch(case, problem, not arguments.eager)
        if best and case.members:
            chosen[case.twin] = best.variant
        entries = compare(case, problem, arguments.rounds, best, bfloat16[name])
        report(name, problem, entries, peaks)
        if best:
            plain = [x for x in entries if x is best or not x.variant.huge_pages]
            ratios[name] = ratio(plain, ("float32",)), ratio(plain, tuple(peaks))
            say(f"  {ratios[name][0]:.2f} times as fast in float32")
            if case.own_jit:
                tuned = f"{name}, with huge pages"
                ratios[tuned], bfloat16[tuned] = (ratio(entries, ("float32",)),) * 2, False

    if ratios.keys() >= set(FAMILIES):
        columns = zip(*(ratios[name] for name in FAMILIES), strict=True)
        ratios["geometric mean of the five"] = tuple(map(statistics.geometric_mean, columns))
    print("\n| times as fast as PyTorch | float32 | best against best |")
    for name, (equal, fastest) in ratios.items():
        tried = bfloat16.get(name, not arguments.float32)
        print(f"| {name} | {equal:.2f} | {f'{fastest:.2f}' if tried else ''} |")


if __name__ == "__main__":
    main()
