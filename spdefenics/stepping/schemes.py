"""The schemes. Each splits the operator: implicit Uⁿ = load + explicit Uⁿ⁻¹."""

from collections.abc import Callable

from scipy.sparse import csr_array

type Split = tuple[csr_array, csr_array | None]


def euler(M: csr_array, K: csr_array, C: csr_array, k: float) -> Split:
    """(M + kK + kC) Uⁿ = M Uⁿ⁻¹ + L: the whole operator is implicit."""
    return M + k * (K + C), None


def imex_euler(M: csr_array, K: csr_array, C: csr_array, k: float) -> Split:
    """(M + kK) Uⁿ = (M − kC) Uⁿ⁻¹ + L: Naik and Tripathi's recursion."""
    return M + k * K, -k * C if C.nnz else None


SCHEMES: dict[str, Callable[[csr_array, csr_array, csr_array, float], Split]] = {
    "euler": euler,
    "imex-euler": imex_euler,
}
