"""BGEN files, through the bgen package, with the names of a .sample file if there is one."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smca_accel import progress
from smca_accel.data.genotypes import DosageScale
from smca_accel.errors import InputError, name_some, spell
from smca_accel.io.genotypes.parts import CALLS_AT_ONCE, FileNotice, Part, Sites
from smca_accel.io.genotypes.plink import read_fields
from smca_accel.io.genotypes.storage import DosageCollector, Storage
from smca_accel.io.read_options import ReadOptions, library_for
from smca_accel.io.text import damaged, read_bytes, read_text

_SAMPLE_FIELDS = {"ID_1": "family", "ID_2": "individual", "ID": "individual"}


def read_bgen(path: Path, options: ReadOptions, storage: Storage) -> Part:
    """Read the expected copies of each variant's second allele."""
    bgen = library_for(path, "bgen", "bgen")
    read_bytes(path, count=1)
    sites, block = Sites(path, replace(options, split_multiallelic=False)), []
    try:
        with closing(bgen.BgenReader(str(path), delay_parsing=True)) as reader:
            names, n_sites = list(reader.samples), reader.header.nvariants
            is_named = bool(reader.header.has_sample_ids)
            sink = DosageCollector(storage, len(names), DosageScale(2, is_whole=False))
            with progress.task(f"Reading {path.name}", n_sites) as advance:
                for variant in reader:
                    site = variant.chrom or "0", variant.rsid or variant.varid or ".", variant.pos
                    if sites.add(*site, list(variant.alleles)):
                        block.append(_dosages(variant))
                    if len(block) * len(names) >= CALLS_AT_ONCE:
                        sink.add(np.array(block))
                        block.clear()
                    n_sites -= 1
                    advance(1)
    except InputError:
        raise
    except Exception as error:  # the library raises many kinds
        raise damaged(path, error) from error
    if n_sites:
        raise damaged(path, f"{n_sites:,} of the variants in its header are not there")
    sink.add(np.array(block))
    variants, (packed, dosages) = sites.table(), sink.finish()
    samples, notices = _samples(path, list(map(str, names)), is_named, options)
    notices += sites.notices()
    if options.split_multiallelic:
        notices.append(
            FileNotice(
                "The sites of {files} cannot be split. Convert BGEN files with plink2 to split "
                "them."
            )
        )
    dosages = None if options.dosages is False else dosages
    return Part(path, packed, samples, variants, dosages, notices=notices)


def _dosages(variant: Any) -> np.ndarray:
    """Return the copies of the second allele, on the diploid scale whatever a call's ploidy."""
    ploidies = variant.ploidy
    if (ploidies == 2).all():
        return np.clip(variant.alt_dosage, 0, 2)
    probabilities = variant.probabilities
    # Phased data has a pair of probabilities for each haplotype.
    copies = np.arange(probabilities.shape[1])
    counts = np.nan_to_num(probabilities) @ (copies % 2 if variant.is_phased else copies)
    known = ~np.isnan(probabilities[:, 0]) & (ploidies > 0)
    return np.where(known, np.clip(2 * counts / np.maximum(ploidies, 1), 0, 2), np.nan)


def _samples(
    path: Path, names: list[str], is_named: bool, options: ReadOptions
) -> tuple[pd.DataFrame, list[FileNotice]]:
    """Return the samples of the .sample file, checked against the `names` in the file itself."""
    listing = Path(options.sample_file or path.with_suffix(".sample")).expanduser()
    if options.sample_file is None and not listing.exists():
        advice = (
            "The samples of {files} have no names, so they are numbered from 0. Name the .sample "
            f"file in {spell('sample_file')}."
        )
        return pd.DataFrame({"individual": names}, dtype=object), [FileNotice(advice)] * (
            not is_named
        )
    # The second line gives the columns' types.
    header, _, *lines = [*read_text(listing, options.encoding).split("\n"), "", ""]
    fields = [_SAMPLE_FIELDS.get(name.upper(), name) for name in header.split()]
    if "individual" not in fields:
        fields[:1] = ["individual"]
    samples = read_fields("\n".join(["", "", *lines]), listing, fields, {})
    if len(samples) != len(names):
        raise InputError(
            f"{listing.name} lists {len(samples):,} samples, but {path.name} has {len(names):,}. "
            "Give the .sample file that belongs to it."
        )
    ids = samples["individual"]
    families = samples.get("family", ids)
    spellings = map(pd.Index, (ids, families + "_" + ids, families))
    listed = max(spellings, key=lambda one: (one.isin(names).sum(), (one == names).sum()))
    shared = listed.isin(names)
    if not is_named or (listed == names)[shared].all():
        text = "The samples of {files} take their names from the .sample file, and not their own."
        return samples, [FileNotice(text)] * (is_named and not shared.all())
    if not (shared.all() and listed.is_unique and len(set(names)) == len(names)):
        raise InputError(
            f"{listing.name} has {name_some(listed[shared & (listed != names)], 4)} in other "
            f"places than {path.name} has. Give the .sample file that belongs to it, or remove it."
        )
    text = "The .sample file of {files} is in another order, so its lines are matched by ID."
    return samples.iloc[listed.get_indexer(names)], [FileNotice(text)]
