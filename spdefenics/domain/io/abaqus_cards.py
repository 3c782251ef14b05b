"""The cards of an Abaqus input file that make the mesh. Those of the analysis are passed over."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from spdefenics.domain.io.parsing import read_text
from spdefenics.runtime.errors import InputError

_OPTIONS = {  # those that are understood
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL TRIM PROPERTY FILLETRADIUS",
}
# How the keywords start that neither make nor move nodes, elements or sets.
_HARMLESS = re.compile(
    r"HEADING|PREPRINT|RESTART|PHYSICALCONSTANTS|PARAMETER|UNITSYSTEM|END|ASSEMBLY|PART$"
    # sections
    r"|\w*SECTION|ORIENTATION|DISTRIBUTION|TRANSVERSESHEAR|HOURGLASS|NODALTHICKNESS|NORMAL|REBAR"
    r"|MASS|NONSTRUCTURALMASS|ROTARYINERTIA|HEATCAP|SPRING|DASHPOT|CONNECTOR|GAP|JOINT|GASKET"
    # materials
    r"|MATERIAL|DENSITY|\w*ELASTIC|\w*PLASTIC|\w*CONDUCTIVITY|\w*HEAT|EXPANSION|DAMPING|DEPVAR"
    r"|USER(MATERIAL|DEFINEDFIELD|OUTPUT)|CREEP|VISCO|HYPERFOAM|MULLINS|\w*TESTDATA|DAMAGE|FAIL"
    r"|CONCRETE|BRITTLE|DRUCKER|MOHR|CAP|CLAY|CRUSHABLE|CASTIRON|POROUS|POTENTIAL|RATEDEPENDENT"
    r"|CYCLIC|SHEAR|TENS|EOS|PERMEABILITY|SORPTION|SWELLING|MOISTURE|DIFFUSIVITY|SOLUBILITY|KAPPA"
    r"|DIELECTRIC|PIEZO|MAGNETIC|ACOUSTIC|FLUID|TRS|LOWDENSITYFOAM|ANNEAL"
    # interactions and constraints
    r"|SURFACE\w|CONTACT|FRICTION|COHESIVE|CLEARANCE|TIE|EQUATION|MPC|\w*COUPLING|KINEMATIC"
    r"|DISTRIBUTING|RIGIDBODY|EMBEDDED|PRE-TENSION|TRANSFORM|RELEASE|FASTENER|FILM|RADIATION"
    # conditions and output
    r"|BOUNDARY|INITIALCONDITIONS|AMPLITUDE|TIMEPOINTS|FILTER|CONSTRAINTCONTROLS|[CD]S?(LOAD|FLUX)"
    r"|TEMPERATURE|\w*(OUTPUT|PRINT|FILE)"
)


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    body: str
    is_in_assembly: bool

    def rows(self) -> list[list[str]]:
        """Return each line's fields, but for the blank ones at its end."""
        lines = filter(None, (line.rstrip(", \t") for line in self.body.split("\n")))
        return [[field.strip(' \t"') for field in line.split(",")] for line in lines]


def mesh_cards(path: Path) -> Iterator[Card]:
    is_in_step, is_in_assembly, seen = False, False, set()
    for text in ("\n" + _text(path, 0)).split("\n*")[1:]:
        heading, _, body = text.partition("\n")
        while heading.rstrip().endswith(",") and re.match(r"(?i)[a-z].*=|generate", body):
            more, _, body = body.partition("\n")
            heading += more
        pairs = [field.partition("=") for field in heading.split(",") if field.strip()]
        (keyword, _), *options = [
            ("".join(key.upper().split()), value.strip(' \t"')) for key, _, value in pairs
        ]
        card = Card(keyword, dict(options), body, is_in_assembly)
        if keyword in ("PART", "INSTANCE"):
            if keyword in seen:
                raise InputError(
                    "it has several parts or instances. Merge them into one, and export that."
                )
            seen.add(keyword)
        is_in_step = {"STEP": True, "ENDSTEP": False}.get(keyword, is_in_step)
        if keyword in ("ASSEMBLY", "ENDINSTANCE", "INSTANCE", "PART"):
            is_in_assembly = keyword in ("ASSEMBLY", "ENDINSTANCE")
        if keyword in _OPTIONS:
            _require_known_options(card)
            if "INPUT" in card.options:
                card = card._replace(body=_included(path, card.options["INPUT"], 0))
            yield card
        elif keyword in ("INSTANCE", "SYSTEM"):
            if any(float(field or 0) for row in card.rows() for field in row):
                raise InputError(
                    f"its *{keyword} moves nodes, which is not read. Export the mesh with all of "
                    "them listed where they lie."
                )
            yield card
        elif not is_in_step and not _HARMLESS.match(keyword):
            raise InputError(
                f"it has the keyword *{heading.partition(',')[0].strip()[:40]}, which is not read. "
                "Export the mesh with all its nodes, elements and sets listed; if the keyword "
                "makes none, delete it."
            )


def _require_known_options(card: Card) -> None:
    for option, value in card.options.items():
        is_local = option == "SYSTEM" and value.upper() != "R"
        if is_local or option not in _OPTIONS[card.keyword].split():
            raise InputError(
                f"its *{card.keyword} has the parameter {option[:20]}, which is not read. Export "
                "the mesh with all its nodes, elements and sets listed plainly."
            )


def _text(path: Path, depth: int) -> str:
    """Return the text without comments or indents, and with the files that it includes."""
    lines = map(str.strip, read_text(path).split("\n"))
    text = "\n".join(line for line in lines if not line.startswith("**"))
    include = r"(?i)\*INCLUDE\s*,\s*INPUT\s*=(.*)"
    return re.sub(include, lambda line: _included(path, line[1], depth), text)


def _included(path: Path, name: str, depth: int) -> str:
    other = path.parent / name.strip(' \t"').replace("\\", "/")
    if depth >= 5 or not other.is_file():
        fault = "includes itself" if other.is_file() else "is missing"
        raise InputError(f"the file {other}, which it includes, {fault}. Check its *INCLUDE.")
    return _text(other, depth + 1)
