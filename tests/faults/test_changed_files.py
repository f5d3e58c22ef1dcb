"""A .bed file that changes after `read` gives the right result or an error that names it."""

import os
from itertools import islice

import numpy as np
import pytest
from support import close

import smca_accel as smca
from smca_accel import MCA, PCA, InputError
from smca_accel.operators.packed import PackedOperator
from smca_accel.operators.transfer import blocks_of, streamed


@pytest.fixture
def bed(tmp_path):
    return smca.simulate(tmp_path / "cohort", n_samples=200, n_variants=880).bed


def rewrite(path):
    content = path.read_bytes()
    path.write_bytes(content[:3] + content[:2:-1])


def rewrite_with_the_old_time(path):
    status = path.stat()
    rewrite(path)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def truncate(path):
    os.truncate(path, 3)


USES = [
    lambda cohort, _: MCA(1).fit(cohort),
    lambda cohort, model: model.transform(cohort),
    lambda cohort, _: smca.filter_genotypes(cohort, min_maf=0.1),
    lambda cohort, _: cohort.to_frame(),
    lambda cohort, _: cohort.take_variants([800, 5]).to_frame(),
    lambda cohort, _: cohort.take_variants(slice(400, None)).take_samples([7, 3]).to_frame(),
]


@pytest.mark.parametrize("change", [rewrite, rewrite_with_the_old_time, truncate])
@pytest.mark.parametrize("storage", [{}, {"memory_limit": "30kB"}], ids=["mapped", "streamed"])
def test_every_use_is_refused(bed, change, storage):
    cohort = smca.read(bed, **storage)
    model = PCA(1).fit(cohort)
    change(bed)
    for use in USES:
        with pytest.raises(InputError, match=r"cohort\.bed has changed"):
            use(cohort, model)


def test_a_change_between_two_passes_is_refused(bed, monkeypatch, backend):
    def truncating(*arguments):
        truncate(bed)
        return project(*arguments)

    cohort, project = smca.read(bed), PackedOperator.project_rows
    monkeypatch.setattr(PackedOperator, "project_rows", truncating)
    with pytest.raises(InputError, match="has changed"):
        MCA(1).fit(cohort)


@pytest.mark.parametrize("change", [rewrite, truncate])
def test_a_change_to_the_last_streamed_block_is_refused(bed, change):
    calls = smca.read(bed, memory_limit="30kB").packed
    blocks = streamed(calls, smca.get_backend())
    *_, last = islice(blocks, len(blocks_of(calls)))
    change(bed)
    last.sum()  # this would end the process, but for the handler of bus errors
    with pytest.raises(InputError, match="has changed"):
        next(blocks)


@pytest.mark.parametrize(
    "change",
    [os.remove, lambda path: path.rename(path.with_name("moved")), lambda path: path.chmod(0o400)],
)
def test_a_mapped_file_can_be_moved_or_removed(bed, change):
    cohort = smca.read(bed)
    expected = MCA(1).fit(cohort).eigenvalues_
    change(bed)
    close(MCA(1).fit(cohort).eigenvalues_, expected)


def test_a_checkpoint_of_the_earlier_file_is_refused(bed, tmp_path):
    model = smca.SparseMCA(1, n_variables=10, n_starts=1)
    with pytest.raises(KeyboardInterrupt), smca.checkpoint(tmp_path / "kept"):  # noqa: PT012
        model.fit(smca.read(bed))
        raise KeyboardInterrupt
    np.memmap(bed, np.uint8, "r+")[5000] ^= 0xFF
    with pytest.raises(InputError, match="other data"), smca.checkpoint(tmp_path / "kept"):
        model.fit(smca.read(bed))
