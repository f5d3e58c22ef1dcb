"""Names that identify one variable each."""

import pandas as pd

from smca_accel.errors import counted, name_some, notify


def make_unique(names: pd.Index, noun: str) -> pd.Index:
    """Rename the second and later uses of a name to `name#2`, `name#3`, ..., with a notice."""
    if names.is_unique:
        return names
    repeats = names.duplicated()
    unique, taken = list(names), set(names)
    last_number: dict[object, int] = {}
    for position in repeats.nonzero()[0]:
        name = unique[position]
        number = last_number.get(name, 1) + 1
        while f"{name}#{number}" in taken:
            number += 1
        last_number[name] = number
        unique[position] = f"{name}#{number}"
    renamed = pd.Index(unique, name=names.name, tupleize_cols=False)
    notify(
        f"Renamed {counted(int(repeats.sum()), f'repeated {noun}')} to tell them apart: "
        f"{name_some(renamed[repeats])}."
    )
    return renamed
