"""Run another program, apart from the MPI job."""

import os
import subprocess
from collections.abc import Sequence

from spdefenics.runtime.signals import ignore_broken_pipes

# A child that is linked with MPI would take these to mean that it is one of the job's ranks.
_OF_LAUNCHERS = (
    *("PMI_", "PMIX_", "HYDRA_", "HYDI_", "MPI_LOCAL", "I_MPI_HYDRA_", "I_MPI_PMI"),
    *("OMPI_APP_", "OMPI_COMM_", "OMPI_MCA_", "OMPI_UNIVERSE_", "ORTE_", "PRTE_"),
    *("SLURM_", "ALPS_", "PALS_", "FLUX_", "JSM_"),
)


def run(
    command: Sequence[str], given: bytes = b"", timeout: float | None = None
) -> subprocess.CompletedProcess[bytes]:
    """Run a command to its end, with `given` as its input, and capture what it prints."""
    ignore_broken_pipes()
    variables = {
        name: value for name, value in os.environ.items() if not name.startswith(_OF_LAUNCHERS)
    }
    variables["HDF5_USE_FILE_LOCKING"] = "FALSE"  # a reader needs no lock, and NFS may have none
    return subprocess.run(command, input=given, capture_output=True, env=variables, timeout=timeout)
