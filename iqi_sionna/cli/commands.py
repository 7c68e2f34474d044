"""The commands `ber`, `run` and `plot`."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from iqi_sionna.backend import NO_GPU, is_loaded
from iqi_sionna.cli import display
from iqi_sionna.cli.adding import command_that_adds
from iqi_sionna.cli.flags import given
from iqi_sionna.cli.plugins import PluginFlag
from iqi_sionna.simulation import Experiment, Result, load_experiment, load_result, plot, run
from iqi_sionna.simulation.experiment.experiment_file import read_channel
from iqi_sionna.simulation.experiment.resources import Resources
from iqi_sionna.simulation.experiment.schema import about
from iqi_sionna.simulation.experiment.settings import Settings, numeric_settings
from iqi_sionna.simulation.experiment.stop import Stop
from iqi_sionna.simulation.experiment.values import parse_numbers
from iqi_sionna.simulation.plots.curves import on_one_axis, renamed
from iqi_sionna.simulation.results import summary
from iqi_sionna.simulation.results.crossings import Target
from iqi_sionna.simulation.results.notes import notes
from iqi_sionna.simulation.results.points import SNR_AXES
from iqi_sionna.simulation.results.run_file import RUN_FILE
from iqi_sionna.simulation.results.yields import DEVICE_AXIS
from iqi_sionna.simulation.runner import default_folder
from iqi_sionna.simulation.store.folder import stem
from iqi_sionna.simulation.store.merging import OtherSettingsError

DEFAULT_RECEIVERS, DEFAULT_SNRS = "differential,wl", "0:5:40"
TargetFlag = Annotated[
    float | None,
    typer.Option(help="show the SNR at which each curve has this BER and the gaps, or the yield"),
]
BlerFlag = Annotated[float | None, typer.Option(help="the same for a block error rate")]
PanelsFlag = Annotated[str | None, typer.Option(help="a setting to split the plot by")]


def ber_command(
    out: Annotated[
        Path | None, typer.Option(help="output folder (results/ber-<digest of the settings>)")
    ] = None,
    seed: Annotated[int, typer.Option(help="decides all bits, channels and noise")] = 1,
    theory: Annotated[
        str | None, typer.Option(help="overlays: exact, integral, closed-form, floor")
    ] = None,
    title: Annotated[str | None, typer.Option(help="of the plot")] = None,
    panels: PanelsFlag = None,
    target_ber: TargetFlag = None,
    target_bler: BlerFlag = None,
    plugin: PluginFlag = None,
    **flags: Any,
) -> None:
    """Sweep the BER of some receivers. The same command resumes, extends or adds to its result.

    Receivers, modulations, numerologies, sync and a link's numbers take lists: 20,30 or
    start:step:stop. A receiver of your own is named as my_module:build.
    """
    link, stop = given(flags, Settings), Stop(**given(flags, Stop))
    shown: dict[str, Any] = {"title": title, "theory": theory, "panels": panels}
    build: Any = partial(
        _experiment, stop=stop, metric="ber" if target_bler is None else "bler", **shown
    )
    experiment = build(link, seed)
    folder, target = out or default_folder(experiment), Target.of(target_ber, target_bler)
    try:
        _run_and_report(experiment, folder, given(flags, Resources), target)
    except OtherSettingsError as error:
        others = {name: x for name, x in flags.items() if name not in link} | shown
        others |= {"target_ber": target_ber, "target_bler": target_bler, "plugin": plugin}
        error.add_note(command_that_adds(folder, link, others, build))
        raise


def _experiment(
    link: dict[str, Any],
    seed: int,
    *,
    stop: Stop,
    metric: str,
    title: str | None,
    theory: str | None,
    panels: str | None,
) -> Experiment:
    """Return what `ber` runs, from the text of the link's flags."""
    link = dict(link)
    receivers = dict.fromkeys(link.pop("receiver", DEFAULT_RECEIVERS).lower().split(","))
    if not link.keys() & set(SNR_AXES):
        link["snr_db"] = DEFAULT_SNRS
    flags = dict(link)
    if "channel" in link:
        link["channel"] = read_channel(link["channel"], Path())
    sweep = _take_sweep(link)
    return Experiment(
        title=_title(flags, next(iter(sweep))) if title is None else title,
        metric=metric,
        seed=seed,
        theory=theory or [],
        link=link,
        sweep=sweep,
        curve=[{"receiver": receiver} for receiver in receivers],
        stop=stop,
        panels=(panels or "").replace("-", "_").lower(),
    )


def _take_sweep(link: dict[str, Any]) -> dict[str, Any]:
    """Move the flags that have several values out of `link`. Devices lead, and then the SNR."""
    numbers = {}
    for name in filter(link.__contains__, numeric_settings()):
        with about(name):
            numbers[name] = parse_numbers(link[name])
        link[name] = numbers[name][0]
    swept = [name for name in numbers if len(numbers[name]) > 1]
    swept.sort(key=lambda name: name != DEVICE_AXIS)
    sweep: dict[str, Any] = {name: numbers[name] for name in swept or list(numbers)[:1]}
    for name in ("modulation", "sync", "sampling", "numerology"):
        if "," in link.get(name, ""):
            sweep[name] = link[name].split(",")
    for name in sweep:
        del link[name]
    return sweep


def _title(link: dict[str, Any], axis: str) -> str:
    """It leaves out the axis, along which a later command may add points."""
    shown = {"modulation": "qpsk", "channel": "rayleigh", "speed_kmh": "0", **link}
    shown |= {k: "as measured" for k in ("tx_iqi", "rx_iqi") if ".json" in shown.get(k, "").lower()}
    forms = {
        "modulation": shown["modulation"].upper(),
        "channel": Path(shown["channel"]).name,
        "speed_kmh": f"{shown['speed_kmh']} km/h",
        "tx_iqi": f"TX imbalance {shown.get('tx_iqi')}",
        "rx_iqi": f"RX imbalance {shown.get('rx_iqi')}",
        "tx_spread": f"TX spread {shown.get('tx_spread')}",
        "rx_spread": f"RX spread {shown.get('rx_spread')}",
    }
    is_list = [name for name in numeric_settings() if set(shown.get(name, "")) & set(",:;")]
    parts = [
        forms.get(name, f"{name} {shown[name]}") for name in shown if name not in (axis, *is_list)
    ]
    return ", ".join(parts)[:300]


def run_command(
    files: Annotated[list[Path], typer.Argument(help="experiment files, in TOML")],
    out: Annotated[
        Path | None,
        typer.Option(help="output folder; several files get one each in it (results/<name>)"),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="a smoke test: few frames, at the ends of the axis")
    ] = False,
    seed: Annotated[int | None, typer.Option(help="in place of the file's")] = None,
    sampling: Annotated[
        str | None, typer.Option(help="plain or deep-fades, in place of that under \\[link]")
    ] = None,
    target_ber: TargetFlag = None,
    target_bler: BlerFlag = None,
    plugin: PluginFlag = None,
    **flags: Any,
) -> None:
    """Run experiment files. The same command resumes; flags for stopping overrule the file."""
    jobs: dict[Path, Experiment] = {}
    target = Target.of(target_ber, target_bler)
    for file in files:
        experiment = load_experiment(file)
        experiment = experiment.quick() if quick else experiment
        changes: dict[str, Any] = {} if seed is None else {"seed": seed}
        if sampling is not None:
            changes["link"] = {**experiment.link, "sampling": sampling}
        stop = given(flags, Stop)
        if stop:
            kept = experiment.stop.model_dump(exclude={"frames"})
            changes["stop"] = Stop(**(stop if "frames" in stop else kept | stop))
        name = f"{file.stem}-quick" if quick else file.stem
        folder = out if out and len(files) == 1 else (out or Path("results")) / name
        if folder in jobs:
            raise ValueError(f"two files are named {file.stem}, and would share {folder}")
        _check_target(target, experiment)
        jobs[folder] = Experiment(**{**dict(experiment), **changes})
    for folder, experiment in jobs.items():
        _run_and_report(experiment, folder, given(flags, Resources), target)


def _check_target(target: Target | None, experiment: Experiment) -> None:
    if target:
        target.check(None if _is_map(experiment) else experiment.axis)


def _is_map(experiment: Experiment) -> bool:
    """Tell whether its first two keys are an amplitude and a phase, along which no BER falls."""
    first_two = list(experiment.sweep)[:2]
    return sum(key.endswith(("_gain_db", "_phase_deg")) for key in first_two) == 2


def _run_and_report(
    experiment: Experiment, out: Path, resources: dict[str, Any], target: Target | None
) -> None:
    _check_target(target, experiment)
    # The metric `estimates` runs in this process.
    if Resources(**resources).device == "cpu" and not is_loaded():
        os.environ.update(NO_GPU)
    with display.watching() as progress:
        result = run(experiment, out, progress=progress, **resources)
        progress.warn(result)
    display.say(result.title, style="bold")
    if result.points:
        display.console().print("", summary.table(result.cells()), "")
        for line in summary.system_lines(result.points):
            display.say(line)
        if target and _is_map(experiment):
            flag = f"--target-{target.metric} {target.rate:g}"
            display.say(f"Note: for the tolerance region, run iqi-sionna plot {out} --map {flag}")
        elif target:
            display.show_target({"": result}, target)
            if result.axis == DEVICE_AXIS:
                drawn: Any = {f"target_{target.metric}": target.rate}
                plot(result, out / "ber.png", **drawn)
    for note in notes(result):
        display.say(f"Note: {note}")
    display.say(f"Device: {result.device}")
    display.say(f"Saved {stem(result)}.csv, {stem(result)}.png and {RUN_FILE} in {out}")


def plot_command(
    results: Annotated[list[Path], typer.Argument(help="result folders; several are overlaid")],
    out: Annotated[
        Path | None,
        typer.Option(help="a .png, .pdf or .svg file (in the folder, or overlay.png for several)"),
    ] = None,
    file_format: Annotated[
        str, typer.Option("--format", help="png, pdf or svg, if there is no --out")
    ] = "png",
    metric: Annotated[str | None, typer.Option(help="ber, bler or throughput")] = None,
    title: Annotated[str | None, typer.Option(help="in place of the result's")] = None,
    style: Annotated[str, typer.Option(help="screen, or ieee for one column in grey")] = "screen",
    panels: PanelsFlag = None,
    axis: Annotated[str | None, typer.Option(help="snr_db or ebno_db (the first result's)")] = None,
    target_ber: TargetFlag = None,
    target_bler: BlerFlag = None,
    label: Annotated[
        list[str] | None, typer.Option(metavar="OLD=NEW", help="rename a curve; may be repeated")
    ] = None,
    intervals: Annotated[bool, typer.Option(help="draw the 95 % intervals")] = True,
    as_map: Annotated[
        bool, typer.Option("--map", help="draw two numeric axes as a map, with a target's contour")
    ] = False,
) -> None:
    """Redraw a result, or overlay several."""
    folders = [path if path.is_dir() else path.parent for path in results]
    names = [folder.resolve().name for folder in folders]
    if len(set(names)) < len(names):
        names = [str(path) for path in results]
    loaded = {name: load_result(path) for name, path in zip(names, results, strict=True)}
    if out is None or out.is_dir():
        own = "map" if as_map else metric or ("bler" if target_bler else stem(loaded[names[0]]))
        name = "overlay" if len(loaded) > 1 else own.lower()
        out = (out or (Path() if len(loaded) > 1 else folders[0])) / f"{name}.{file_format.lower()}"
    if not out.parent.is_dir():
        raise ValueError(f"the folder {out.parent} does not exist")
    labels = _new_labels(label or [], loaded)
    options: dict[str, Any] = {
        "style": style,
        "panels": panels,
        "axis": axis,
        "target_ber": target_ber,
        "target_bler": target_bler,
        "labels": labels,
        "intervals": intervals,
        "map": as_map,
    }
    plot(loaded, out, metric=metric, title=title, **options)
    for line in summary.system_lines([point for x in loaded.values() for point in x.points]):
        display.say(line)
    target = Target.of(target_ber, target_bler)
    if target and not as_map:
        display.show_target(renamed(on_one_axis(loaded, axis), labels), target)
    display.say(f"Saved {out}")


def _new_labels(flags: list[str], results: dict[str, Result]) -> dict[str, str]:
    """Read the flags `old=new`, where either side may have `=` in it too."""
    labels = [label for result in results.values() for label in result.labels]
    found = {}
    for flag in flags:
        splits = [(flag[:i], flag[i + 1 :]) for i, character in enumerate(flag) if character == "="]
        if not splits or not splits[-1][1].strip():
            raise ValueError(f"label: write --label old=new, got {flag!r}")
        known = (x for x in reversed(splits) if any(each.startswith(x[0]) for each in labels))
        old, new = next(known, splits[0])
        found[old.strip()] = new.strip()
    return found
