"""The report of `nox -s card`, from plug-ins that pose as GPUs."""

import os
import re
import time
from functools import partial
from pathlib import Path

import pytest

import bml
from bml.backend.environment import current_environment
from bml.conformance.report import Comparison, Report
from bml.model.model import describe_model
from bml_backends.cuda_common.driver import Card
from tests.backend import faulty_cards
from tests.plugins import install_plugins
from tools.card import __main__ as command
from tools.card import isolation, survey
from tools.card.failures import Failure
from tools.card.isolation import Isolated
from tools.card.measuring import ClockedCard, Rate, Speeds
from tools.card.report import Findings, markdown
from tools.card.workloads import WORKLOADS, Workload

ROOT = Path(__file__).parents[2]


@pytest.fixture
def found():
    return Findings(current_environment(), "abc1234", is_finished=True)


@pytest.mark.slow
def test_it_goes_on_after_each_kind_of_failure(monkeypatch, tmp_path):
    plugins = {"dies": faulty_cards.Dies, "wrong": faulty_cards.WrongAtOneSize}
    install_plugins(monkeypatch, tmp_path, plugins)
    options = survey.Options(
        backends=["nonesuch", "dies", "wrong"],
        cases=["worked-example"],
        workloads=[Workload(bml.Model.square(size), "log", 1) for size in (faulty_cards.SIZE, 8)],
        framework_sizes=(),
        failed_install="No matching distribution",
    )
    path = tmp_path / "new" / "card.md"
    assert not survey.survey(path, options)
    text = path.read_text(encoding="utf-8")
    for expected in (
        "Something failed.",
        "| installing the extra | **failure 1** |",
        "The installer failed.",
        "| opening nonesuch | **failure 2** |",
        "InputValueError",
        "| opening dies | **failure 3** |",
        "Its process died.\nexit status 9",
        "| conformance of wrong | 1 passed, 0 failed, 0 skipped |",
        "| wrong | L = 40, every log, 1 cycle |  | **failure 4** |",
        "bml/backend/registry.py, line",
        "differs from the spec at L = 40",
    ):
        assert expected in text
    assert re.search(r"\| wrong \| L = 8, .* \| \d\.\d\de\+\d\d \| \d\.\d\de\+\d\d \| not c", text)
    assert str(ROOT) not in text
    assert "unfinished" not in text
    assert "mean nothing" not in text


def test_a_call_that_hangs_is_stopped_and_the_next_gets_a_new_process():
    process = Isolated()
    first = process.call(os.getpid, 120)
    assert process.call(os.getpid, 120) == first
    assert process.call(partial(time.sleep, 600), 0.01) == Failure("It was stopped after 0 s.")
    assert process.call(os.getpid, 120) not in (first, os.getpid())
    process.close()


def test_backends_that_hang_share_the_time_limit_and_keep_to_it(found, monkeypatch):
    now = [0.0]

    class Hanging:
        def call(self, function, timeout):
            step = getattr(function, "func", function).__name__
            if step != "speeds":
                return {"find_cards": [], "open_backend": "a card"}.get(step, Failure("It broke."))
            now[0] += timeout
            return Failure("It hung.")

        def close(self):
            pass

    monkeypatch.setattr(survey, "monotonic", lambda: now[0])
    list(survey._steps(found, options := survey.Options(framework_sizes=()), Hanging()))
    assert now[0] == pytest.approx(600)
    assert len(found.speeds) == len(options.backends) * len(WORKLOADS)
    tried = [name for name, _, result in found.speeds if result != "no time was left"]
    assert tried == [name for name in options.backends for _ in range(3)]


def test_an_interrupted_survey_leaves_a_report_that_says_so(monkeypatch, tmp_path):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Isolated, "call", interrupt)
    with pytest.raises(KeyboardInterrupt):
        survey.survey(tmp_path / "card.md", survey.Options())
    assert "unfinished" in (tmp_path / "card.md").read_text(encoding="utf-8")


def test_a_speed_stands_beside_its_count_and_the_limit_of_its_own_card(found):
    found.cards = [
        ClockedCard(Card(number, "RTX", (8, 9), multiprocessors, 1), 2e9, (13, 0))
        for number, multiprocessors in enumerate([100, 10])
    ]
    speeds = Speeds("RTX (CUDA device 0)", 1.25, Rate(3e13, True), Rate(2e13, False))
    workload = Workload(bml.Model.square(1024), "log", 100, instructions=4.0)
    found.speeds = [("cupy", workload, speeds), ("numba-cuda", workload, speeds)]
    *_, counted, other = markdown(found).splitlines()
    assert counted.endswith("| 3.00e+13 | 2.00e+13* | 4 | 1.02e+14 |")
    assert other.endswith("| 3.00e+13 | 2.00e+13* | not counted |  |")


def test_the_counts_are_those_of_the_manual():
    page = (ROOT / "docs/gpu.md").read_text(encoding="utf-8")
    counted = [workload for workload in WORKLOADS if workload.instructions]
    assert counted
    for model, every, cycles, _, instructions in counted:
        sampling = f"log, for {cycles} cycles" if every == "log" else f"every {every} steps"
        in_pipeline = f"| {model.size} | {sampling} | {instructions:#.3g} |"
        in_rows = f"| {describe_model(model).replace('x', ' × ')} | {instructions} |"
        assert in_pipeline in page or (in_rows in page and (every, cycles) == ("log", 100))


SECRETS = "hunter2", "tower.lab.example", "ann-lee", "5f3a9c1e"
LOG = "https://pypi.example/t/hunter2/x at tower.lab.example in /data/ann-lee for GPU-5f3a9c1e-77"


class Hunter2Error(RuntimeError):
    __module__ = "theirs"


def fail_with_secrets():
    raise Hunter2Error(f"CUDA_ERROR_ILLEGAL_ADDRESS: {LOG}")


def test_only_listed_facts_reach_the_report(monkeypatch, tmp_path, capsys):
    class InThisProcess(Isolated):
        def call(self, function, timeout):
            name = getattr(function, "func", function).__name__
            if name == "conformance":
                return Report([], [Comparison("size-8", "cupy", "fail", detail=LOG, reproduce=LOG)])
            return LOG if name == "open_backend" else isolation._caught(None, fail_with_secrets)

    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-5f3a9c1e-77")
    monkeypatch.setenv("JAX_PLATFORMS", LOG)
    monkeypatch.setattr(survey, "Isolated", InThisProcess)
    options = survey.Options(["cupy"], framework_sizes=(), failed_install=LOG)
    assert not survey.survey(tmp_path / "card.md", options)
    text = (tmp_path / "card.md").read_text(encoding="utf-8")
    assert [secret for secret in (*SECRETS, str(ROOT)) if secret in text.lower()] == []
    for fact in "RuntimeError", "CUDA_ERROR_ILLEGAL_ADDRESS", "size-8 crashed", "JAX_PLATFORMS":
        assert fact in text
    assert LOG in capsys.readouterr().out
    assert "5f3a9c1e" not in current_environment().settings["CUDA_VISIBLE_DEVICES"]


def test_it_stays_short_however_much_fails(found):
    references = [
        found.failed(Failure(f"cause {n}\n{'x' * 10**5}\nend {n}")) for n in [*range(30), 0]
    ]
    assert references[0] == references[-1] == "**failure 1**"
    text = markdown(found)
    assert len(text) < 20_000
    assert all(f"cause {n}\n" in text and f"end {n}\n" in text for n in range(30))


@pytest.mark.parametrize("minutes", ["0", "11", "nan"])
def test_the_benchmark_cannot_be_given_more_than_ten_minutes(monkeypatch, capsys, minutes):
    monkeypatch.setattr("sys.argv", ["card", "--minutes", minutes])
    with pytest.raises(SystemExit, match="2"):
        command.main()
    assert "at most 10" in capsys.readouterr().err
