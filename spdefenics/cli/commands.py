"""The commands. Each imports its study only when it runs, so that help comes at once."""

import json
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spdefenics.cli.console import interruptible, say, stdout_kept_clean, tell, tell_warning
from spdefenics.runtime.errors import InputError
from spdefenics.runtime.parallel import on_root
from spdefenics.runtime.version import __version__
from spdefenics.studies.table import STUDIES, find_study

if TYPE_CHECKING:
    from spdefenics.cli.problem_file import ProblemFile

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
    epilog="Exit codes: 0 done, 1 the computation failed, 2 bad input, 130 or 143 interrupted.",
)


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text)


File = Annotated[Path, typer.Argument(metavar="FILE", help="The problem file.")]
_OUT = (
    "The output folder. By default results/STEM, after the file; or results/STEM/COMMAND if "
    "another command's work is there."
)
Out = Annotated[Path | None, _option("--out", "DIR", _OUT)]
Changes = Annotated[
    list[str] | None, _option("--set", "SECTION.KEY=VALUE", "Override the file. Repeatable.")
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Start afresh, removing the folder's earlier results.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, not a table.")]
NoPictures = Annotated[
    bool, typer.Option("--no-pictures", help="Skip the pictures; plot draws them later.")
]


def _show_version(asked: bool) -> None:
    if asked:
        say(f"spdefenics {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Solve stochastic PDEs with FEniCSx. Every command also runs under mpirun."""
    context.with_resource(interruptible())


@app.command()
def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Its name.")] = Path("problem.toml"),
) -> None:
    """Write a problem file to start from."""

    def write() -> None:
        starter = resources.files("spdefenics.cli").joinpath("starter.toml").read_bytes()
        try:
            with file.open("xb") as new:
                new.write(starter)
        except OSError as error:
            raise InputError(f"Cannot write {file}: {error.strerror}. Give another name.") from None

    on_root(write)
    say(f"Wrote {file}. Edit it, then give it to check, simulate or estimate.")


@app.command()
def check(file: File, changes: Changes = None, as_json: Json = False) -> None:
    """Validate a problem and report its size, without sampling."""
    stated = _read(file, changes)
    from spdefenics.studies.check import check

    with stdout_kept_clean():
        report = check(stated.problem, **stated.for_check())
    _show(report, as_json)


def _add_command(name: str, purpose: str) -> None:
    @app.command(name, help=purpose)
    def command(
        file: File,
        out: Out = None,
        changes: Changes = None,
        overwrite: Overwrite = False,
        as_json: Json = False,
        no_pictures: NoPictures = False,
    ) -> None:
        stated, study = _read(file, changes), find_study(name)
        arguments = stated.arguments(name)
        folder = out or on_root(lambda: _default_folder(file, name, overwrite))
        with stdout_kept_clean():
            result = study.function(stated.problem, out=folder, overwrite=overwrite, **arguments)

        def report() -> None:
            _show(result, as_json)
            if not result._is_saved_in(folder):
                return  # the folder holds a better result, as a warning has said
            if not no_pictures:
                result.save_pictures(folder)
            tell(f"Results {'' if no_pictures else 'and pictures '}are in {folder}")

        on_root(report)
        if not getattr(result, "converged", True):
            raise typer.Exit(1)


for _name, _entry in STUDIES.items():
    _add_command(_name, _entry.purpose)


@app.command()
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A study's output folder.")],
    time: Annotated[
        float | None, _option("--time", "T", "Draw the fields at this kept time.")
    ] = None,
    unknown: Annotated[str | None, _option("--unknown", "NAME", "Draw this unknown alone.")] = None,
    view: Annotated[
        tuple[float, float] | None,
        _option("--view", "AZIMUTH ELEVATION", "Turn a 3D view, in degrees."),
    ] = None,
    movie: Annotated[
        Path | None, _option("--movie", "FILE", "Write an .mp4 or a .gif instead.")
    ] = None,
    what: Annotated[
        str | None, _option("--what", "path|mean|spread", "What the movie shows.")
    ] = None,
    index: Annotated[int | None, _option("--index", "N", "The sample whose path it shows.")] = None,
    frames: Annotated[int | None, _option("--frames", "N", "The most frames that it has.")] = None,
    fps: Annotated[float | None, _option("--fps", "RATE", "Its frames a second.")] = None,
) -> None:
    """Draw a saved result's pictures again, or a movie, and list the files."""
    from spdefenics.studies.load import load

    if folder.suffix == ".toml":
        raise InputError(
            f"plot takes a study's output folder, such as {Path('results', folder.stem)}."
        )
    of_movie = {"what": what, "index": index, "frames": frames, "fps": fps}
    of_movie = {name: value for name, value in of_movie.items() if value is not None}
    if movie is None and of_movie:
        raise InputError(f"--{next(iter(of_movie))} goes with --movie. Add --movie FILE.mp4.")
    if movie is not None and time is not None:
        raise InputError("--time does not go with --movie, which shows all times. Keep one.")
    result = load(folder)

    def draw() -> list[Path]:
        if movie is None:
            return list(result.save_pictures(folder, time=time, unknown=unknown, view=view))
        study = result.data.attrs["study"]
        if not hasattr(result, "movie"):
            raise InputError(f"--movie: {study} has none. Make a movie from simulate or rare.")
        if index is not None and study == "rare":
            raise InputError("--index: rare keeps one path. Leave it out.")
        return [result.movie(movie, unknown=unknown, view=view, **of_movie)]

    for path in on_root(draw):
        say(str(path))


def _read(file: Path, changes: list[str] | None) -> "ProblemFile":
    from spdefenics.cli.problem_file import read_problem_file

    return read_problem_file(file, changes or ())


def _default_folder(file: Path, study: str, overwrite: bool) -> Path:
    """Return results/STEM, or results/STEM/STUDY if another command has taken that."""
    from spdefenics.results.folder import stored_run

    shared = Path("results", file.stem)
    if stored_run(shared / study):
        return shared / study
    run = None if overwrite else stored_run(shared)
    return shared / study if run and run.study != study else shared


def _show(report: Any, as_json: bool) -> None:
    """Print a result or a check. Its warnings go to stderr, most of them long before this."""
    summary = report.summary()
    for warning in summary["warnings"]:
        tell_warning(warning)
    if as_json:
        say(json.dumps(summary, indent=2, allow_nan=False))
        return
    say(report.table(warnings=False))
    if count := len(summary["warnings"]):
        say(f"\nWarnings: {count}, printed above on stderr and listed in the JSON.")
