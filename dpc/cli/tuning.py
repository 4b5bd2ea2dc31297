"""The commands ``dpc identify`` and ``dpc tune``."""

import argparse
import sys
import tempfile
from pathlib import Path

import dpc
from dpc.cli.console import Exit, UsageError, complain
from dpc.cli.flags import DECLARATIONS, flag_of, given_settings
from dpc.cli.job import Job
from dpc.cli.report import render
from dpc.cli.study import Study
from dpc.cli.verdict import Verdict, settings_in_words, verdict_on
from dpc.cli.wording import Wording
from dpc.common.arrays import as_positive
from dpc.common.atomic import write_files
from dpc.common.display import as_list

#: ``dpc tune`` writes a report, a controller and a job file, with these endings.
SUFFIXES = ".html", ".json", ".toml"


def identify(arguments: argparse.Namespace) -> Exit:
    """Print the model of a log, and write its report."""
    job = _job(arguments, ["inputs", "outputs"])
    paths = _output_paths(arguments, job, SUFFIXES[:1])
    study = Study.from_job(job)
    study.identify()
    return _conclude(study, paths, arguments)


def tune(arguments: argparse.Namespace) -> Exit:
    """Tune a controller from a log, and write it with its report and its job file."""
    job = _job(arguments, ["inputs", "outputs", "u_bounds"])
    paths = _output_paths(arguments, job, SUFFIXES)
    study = Study.from_job(job)
    if "span" in job.settings:
        _check_span(study)
    job.tune_arguments(study.records[0])  # a wrong name is refused before the work begins
    study.identify()
    if sys.stderr.isatty() and "sample_time" not in job.settings:
        for finding in study.findings:
            if finding.kind == "oversampled":  # tuning may then take minutes
                complain(Wording(is_job_file(arguments.log), study.names)(finding))
    study.tune()
    return _conclude(study, paths, arguments)


def is_job_file(path: Path) -> bool:
    """Say whether `path`, as given in place of a log, names a job file."""
    return path.suffix.lower() == ".toml"


def _job(arguments: argparse.Namespace, required: list[str]) -> Job:
    """Return the job that the flags describe, on top of any job file."""
    source = arguments.log
    from_file = Job.from_file(source).settings if is_job_file(source) else {"log": str(source)}
    settings = from_file | given_settings(arguments)
    missing = [key for key in required if key not in settings]
    if missing and is_job_file(source):
        raise dpc.DataError(f"{source} lacks the key {missing[0]}; add it.")
    if missing:
        raise UsageError(f"give {as_list([flag_of(key) for key in missing])} too")
    return Job(settings)


def _check_span(study: Study) -> None:
    """Raise unless the job's span is a size, and there is one loop for a PID to be given for."""
    as_positive(study.job.settings["span"], "--span")
    first = study.records[0]
    disturbances = study.job.identify_arguments(first)["disturbances"]
    if len(study.names) - len(disturbances) != 2:
        raise dpc.DataError("span= is for a PID, which has one input and one output. Leave it out.")


def _output_paths(
    arguments: argparse.Namespace, job: Job, suffixes: tuple[str, ...]
) -> dict[str, Path]:
    """Return the path of each file to write, by its suffix; raise if one would replace an input."""
    source = arguments.log
    stem = arguments.out or (source.with_suffix("") if is_job_file(source) else Path(source.stem))
    if stem.is_dir() and arguments.out:
        stem = stem / source.stem
    elif stem.suffix in SUFFIXES and arguments.out:
        stem = stem.with_suffix("")
    paths = {suffix: stem.with_name(stem.name + suffix) for suffix in suffixes}
    if job.log.resolve() in [path.resolve() for path in paths.values()]:
        raise dpc.DataError(f"The result would replace the log {job.log}. Give another --out.")
    if ".toml" in paths and paths[".toml"].exists():
        if paths[".toml"].resolve() == source.resolve() and not given_settings(arguments):
            del paths[".toml"]  # it says all that there is to say
        elif lost := job.loss_by_replacing(paths[".toml"], DECLARATIONS):
            raise dpc.DataError(
                f"The new settings would replace {paths['.toml']}, and {lost} would be lost. Edit "
                "that file and give it to dpc tune, or give another --out."
            )
    return paths


def _conclude(study: Study, paths: dict[str, Path], arguments: argparse.Namespace) -> Exit:
    """Write the files of `study`, all or none, and print what came of it."""
    say = Wording(is_job_file(arguments.log), study.names)
    report = paths[".html"]
    verdict = verdict_on(study, report.with_suffix(".json"), say)
    contents = {report: render(study, verdict, say, report.parent).encode()}
    if study.controller is not None:
        with tempfile.TemporaryDirectory() as folder:
            study.controller.save(Path(folder, "controller.json"))
            contents[paths[".json"]] = Path(folder, "controller.json").read_bytes()
        if ".toml" in paths:
            contents[paths[".toml"]] = study.job.as_toml(report.parent).encode()
    report.parent.mkdir(parents=True, exist_ok=True)
    write_files({path: [content] for path, content in contents.items()})

    if study.refusal is None:
        for message in (*study.cuts, *study.notes, *study.doubts):
            complain(f"warning: {say(message)}")
        _print_results(study, verdict, say)
    else:
        complain(say.refusal(study.refusal))
    print(f"Wrote {as_list([str(path) for path in contents])}.")
    return Exit.SUCCESS if study.refusal is None else Exit.REFUSED


def _print_results(study: Study, verdict: Verdict, say: Wording) -> None:
    """Print the model, the review and the verdict."""
    texts = [str(study.identification)]
    if study.comparison is not None:
        texts.append(str(study.comparison.predictive.review))
    for text in texts:
        print(*map(say, text.splitlines()), sep="\n", end="\n\n")
    if study.comparison and (best := study.comparison.best_pid):
        print(f"The best PID has {settings_in_words(best, study.comparison)}.")
    reason = "See the warnings." if study.doubts else verdict.reasons[0]
    print(verdict.headline, reason)
