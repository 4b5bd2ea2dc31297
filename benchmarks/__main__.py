"""Run the benchmarks and print their tables: ``python -m benchmarks [name ...]``."""

import argparse

import dpc
from benchmarks import (
    firmware,
    forms,
    last_mile,
    limits,
    records,
    regions,
    scheduling,
    small_laws,
    solver,
    steps,
    trust,
    tuning,
)

BENCHMARKS = {
    "pid": tuning.against_pid,
    "kinds": tuning.by_kind_of_log,
    "everyday": tuning.everyday_logs,
    "fleet": tuning.fleet_rates,
    "service": tuning.service_rates,
    "tune_pid": last_mile.pid_rates,
    "report": last_mile.report_cost,
    "check": last_mile.check_rates,
    "runner": last_mile.runner_cycles,
    "loops": tuning.several_loops,
    "two_by_two": tuning.against_separate_loops,
    "jobs": limits.jobs,
    "building": limits.building,
    "nonlinear": scheduling.against_nonlinear_mpc,
    "schedule": scheduling.against_plain,
    "ppopt": regions.against_ppopt,
    "data": regions.data_against_model,
    "large": regions.large_case,
    "cores": regions.two_cores,
    "law": steps.law_calls,
    "solve": steps.online_solves,
    "loop": steps.loop_steps,
    "replace": steps.replacing,
    "deepc": records.deepc_step,
    "fit": records.long_records,
    "logs": records.long_logs,
    "daqp": solver.against_daqp,
    "blocks": solver.blocks,
    "stress": solver.stress,
    "export": solver.export_time,
    "rigs": trust.rigs,
    "current": trust.current_output,
    "old_loops": trust.old_loops,
    "c": firmware.compiled_steps,
    "forms": forms.side_by_side,
    "lattice": forms.lattice_times,
    "small": small_laws.small_laws,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark named {', '.join(unknown)}")
    if not dpc.COMPILED:
        parser.error("dpc's inner loops are not compiled; install a C compiler, then reinstall")
    for name in names:
        print(f"\n## {name}: {BENCHMARKS[name].__doc__}\n", flush=True)
        BENCHMARKS[name]()
