"""Initial states, inputs and doses that are given beside the file, not in it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from labnet.campaign.text import naming
from labnet.errors import InputError, did_you_mean
from labnet.formats.columns.fields import Context
from labnet.formats.columns.meanings import Column
from labnet.formats.columns.options import Amount, split_amount
from labnet.formats.columns.scales import Scale, find_scale
from labnet.formats.columns.times import Times, to_seconds
from labnet.formats.columns.values import UNKNOWN
from labnet.formats.table.doubts import Stored
from labnet.formats.table.drafts import Draft, Series
from labnet.formats.units import is_known
from labnet.model.shot import Floats

_FLAGS = {"x0": "--x0", "u": "--input", "dose": "--dose"}


def with_given(drafts: list[Draft], context: Context) -> list[Draft]:
    options = context.options
    states = dict(_by_shot("x0", options.x0, len(drafts), context))
    levels = dict(_by_shot("u", options.inputs, len(drafts), context))
    doses = {}
    for name, each in options.doses.items():
        column = _column("dose", name, context)
        pairs = [(to_seconds(at, "--dose"), _value(column, size, context)) for size, at in each]
        doses[column] = _series(*np.reshape(sorted(pairs), (-1, 2)).T)
    if not (states or levels or doses):
        return drafts
    for draft in drafts:
        for column in {*states, *levels, *doses} & {*draft.settings, *draft.series}:
            message = f'the file gives "{column}", and so does {_FLAGS[column.kind]}. Keep one.'
            raise draft.source.error(draft.line, message)
    return [
        replace(
            draft,
            settings={**draft.settings, **{column: each[n] for column, each in states.items()}},
            series={
                **draft.series,
                **{c: _series(np.zeros(1), np.array([each[n]])) for c, each in levels.items()},
                **doses,
            },
        )
        for n, draft in enumerate(drafts)
    ]


def _series(times: Floats, values: Floats) -> Series:
    return Series(times, values, Times(times, "", ""), {}, is_apart=True)


def _by_shot(
    kind: str, given: Mapping[str, Amount | Sequence[Amount]], count: int, context: Context
) -> Iterator[tuple[Column, list[float]]]:
    for name, amounts in given.items():
        column = _column(kind, name, context)
        values = [_value(column, amount, context) for amount in _listed(amounts)]
        if len(values) not in (1, count):
            raise InputError(
                f'{_FLAGS[kind]} gives {len(values)} values for "{name}", but the shots number '
                f"{count}. Give one for all, or one for each, with decimal points."
            )
        yield column, values * (count // len(values))


def _column(kind: str, name: str, context: Context) -> Column:
    if not (node := context.words.node(str(name))):
        remedy = did_you_mean(str(name), context.words.nodes)
        raise InputError(f'{_FLAGS[kind]}: "{name}" is no node of the network. {remedy}')
    return Column(kind, node)


def _value(column: Column, amount: Amount, context: Context) -> float:
    if column.kind == "x0" and str(amount).strip() == "?":
        return UNKNOWN
    number, _, scale = _scaled(column, amount, context)
    return number * scale.factor + scale.offset


def _scaled(column: Column, amount: Amount, context: Context) -> tuple[float, str, Scale]:
    number, unit = split_amount(amount, _FLAGS[column.kind])
    declared = context.campaign.network.units.get(column.node, "")
    with naming(_FLAGS[column.kind]):
        scale = find_scale(column, unit, declared, is_own=False)
        if scale.doubt or (unit and scale.into == unit != declared and not is_known(unit)):
            remedy = "Give the node's unit in network.units, or a plain number."
            raise InputError(f'"{amount}" cannot be converted. {remedy}')
    return number, unit, scale


def given_units(context: Context) -> Iterator[Stored]:
    options = context.options
    sizes = {name: [size for size, _ in each] for name, each in options.doses.items()}
    for kind, given in (("x0", options.x0), ("u", options.inputs), ("dose", sizes)):
        for name, amounts in given.items():
            column = _column(kind, name, context)
            for amount in (a for a in _listed(amounts) if str(a).strip() != "?"):
                _, unit, scale = _scaled(column, amount, context)
                yield Stored(column, unit, scale.into)


def _listed(amounts: Amount | Sequence[Amount]) -> list[Amount]:
    return np.ravel(np.array(amounts, object)).tolist()
