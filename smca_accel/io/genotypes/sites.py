"""The variants of a file whose sites have a reference allele and any number of others."""

from pathlib import Path

import numpy as np
import pandas as pd

from smca_accel.errors import InputError, counted, name_some, spell
from smca_accel.io.genotypes.file_notices import FileNotice
from smca_accel.io.genotypes.parts import BIM_FIELDS, BIM_NUMBERS
from smca_accel.io.read_options import ReadOptions

# In a gVCF these stand for any allele that was not seen.
UNSEEN_ALLELES = frozenset(["<NON_REF>", "<*>", "<X>"])


class Sites:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._split, self._pass_only = (
            path,
            options.split_multiallelic,
            options.pass_only,
        )
        self._variants: list[tuple[str, str, float, int, str, str]] = []
        self._multiallelic: list[str] = []
        self._failed: list[str] = []
        # The last position of each block of reference calls, by the block's number as a variant.
        self._ends: dict[int, int] = {}
        # The file's ID of each variant that was split from a site, by its number.
        self._site_ids: dict[int, str] = {}

    def add(
        self,
        chromosome: str,
        name: str,
        position: int,
        alleles: list[str],
        passed: bool = True,
        end: int = 0,
    ) -> list[int]:
        """Add a site. Return the numbers of the `alleles` that get a variant, where 0 is REF."""
        if passed and len(alleles) == 2 and alleles[1] not in UNSEEN_ALLELES:  # nearly every site
            self._variants.append((chromosome, name, 0.0, position, alleles[1], alleles[0]))
            return [1]
        shown = f"{chromosome}:{position}" if name == "." else name
        if not passed:
            self._failed.append(shown)
            if self._pass_only:
                return []
        numbers = [n for n in range(1, len(alleles)) if alleles[n] not in UNSEEN_ALLELES]
        if len(numbers) > 1:
            self._multiallelic.append(shown)
            if not self._split:
                return []
        if not numbers and end > position:
            self._ends[len(self._variants)] = end
        for allele in [alleles[number] for number in numbers] or ["."]:
            variant_id = f"{name}:{allele}" if len(numbers) > 1 and name != "." else name
            if variant_id != name:
                self._site_ids[len(self._variants)] = name
            self._variants.append((chromosome, variant_id, 0.0, position, allele, alleles[0]))
        return numbers or [len(alleles)]

    def notices(self) -> list[FileNotice]:
        sites = "{count} of {files} with several alternate alleles: {names}."
        failed = "{count} of {files} whose FILTER is not PASS: {names}."
        sites = f"Split {sites}" if self._split else f"Skipped {sites} {_how_to_split()}"
        how_to_skip = f"To skip them, give {spell('pass_only=True')}."
        failed = f"Skipped {failed}" if self._pass_only else f"Kept {failed} {how_to_skip}"
        return [
            FileNotice(text, len(names), "site", names)
            for text, names in ((sites, self._multiallelic), (failed, self._failed))
            if names
        ]

    def table(self) -> pd.DataFrame:
        if not self._variants:
            raise InputError(f"{self._path.name} has no variant to analyse. {self._why_empty()}")
        table = pd.DataFrame(self._variants, columns=BIM_FIELDS, dtype=object).astype(BIM_NUMBERS)
        if self._site_ids:
            table["site_id"] = pd.Series(self._site_ids, dtype=object)
        if not self._ends:
            return table
        ends = table["position"].to_numpy(np.int64, copy=True)
        ends[list(self._ends)] = list(self._ends.values())
        return table.assign(end=ends)

    def _why_empty(self) -> str:
        def only(names: list[str], kind: str) -> str:
            return f"There are only {counted(len(names), 'site')} {kind}: {name_some(names)}."

        if self._multiallelic:
            return f"{only(self._multiallelic, 'with several alternate alleles')} {_how_to_split()}"
        if self._failed:
            return only(self._failed, "whose FILTER is not PASS")
        return "Check the export."


def _how_to_split() -> str:
    return f"To make each allele a variant, give {spell('split_multiallelic=True')}."
