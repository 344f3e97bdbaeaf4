"""A space of determinants with few doubly occupied sites, which suits a strong repulsion."""

from torch import Tensor

import fanci_torch as ft


class FewDoubles(ft.spaces.Space):
    """The determinants with at most `limit` doubly occupied orbitals."""

    def __init__(self, limit: int = 1) -> None:
        self.limit = limit

    def admits(self, sector: ft.Sector, occ: Tensor) -> Tensor:
        alpha, beta = occ.chunk(2, dim=1)
        return (alpha & beta).sum(1) <= self.limit

    def list_members(self, sector: ft.Sector) -> Tensor:
        occ = ft.spaces.Full().occupations(sector)
        return occ[self.admits(sector, occ)]

    def estimate(self, sector: ft.Sector) -> int:
        return ft.spaces.Full().estimate(sector)

    def __repr__(self) -> str:
        return f"FewDoubles({self.limit})"


if __name__ == "__main__":
    ham = ft.systems.hubbard(6, u=12, orbitals="site")
    ft.train(ft.ansatz.CI(ham.sector, FewDoubles(2)), ham, progress=True)
