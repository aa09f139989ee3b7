"""A calibration as TOML that a person can read and edit."""

from typing import Any

_HEADER = """\
# A labnet calibration. Use it with `labnet run CAMPAIGN --calibration THIS_FILE`.
# A node receives gain * each command, and bias - leak * x adds to its rate.
# A sensor reads gain * x(t + latency) + offset, with noise. Times are seconds.
# Each stderr is one standard error. Mark a value that you type with source = "typed".

"""
_COMMENTS = {
    "valid_days": "results warn when it is older",
    "accuracy": "the probe's relative error: common to all gains and biases, on top of stderr",
    "pulse": "the pulse width at which the gains were measured",
}


def format_calibration(record: dict[str, Any]) -> str:
    import tomlkit

    def inline(entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        table = tomlkit.inline_table()
        table.update({key: value for key, value in entry.items() if value != "measured"})
        return table

    document = tomlkit.document()
    for key, value in record.items():
        if key in ("nodes", "sensors"):
            group = tomlkit.table(is_super_table=True)
            for node, entry in value.items():
                group[node] = {quantity: inline(known) for quantity, known in entry.items()}
            document[key] = group
        elif isinstance(value, list) and value:
            lines = tomlkit.array().multiline(True)
            lines.extend(map(inline, value))
            document[key] = lines
        elif value not in ([], {}):
            document[key] = item = tomlkit.item(value)
            if key in _COMMENTS:
                item.comment(_COMMENTS[key])
    return _HEADER + tomlkit.dumps(document)
