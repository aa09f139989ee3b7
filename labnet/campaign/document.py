"""A campaign file as something to edit, valid or not, keeping its comments and layout."""

from collections.abc import Mapping
from os import PathLike
from typing import Any, Self

from labnet.campaign.campaign import Campaign
from labnet.campaign.keys import Key, assign, plain, spelling, split_key
from labnet.campaign.rewriting import rewritten
from labnet.campaign.text import naming, parse_toml, read_text, replacing


class CampaignDocument:
    """A key is dotted text, as in "experiment.shots", or its parts: ("network", "guess", edge)."""

    def __init__(self, text: str = "") -> None:
        self._data: dict[str, Any] = plain(parse_toml(text))
        self.text = text.removeprefix("\ufeff")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        text = read_text(path)
        with naming(path):
            return cls(text)

    def get(self, key: Key, default: Any = None) -> Any:
        """A plain copy of the value as the file has it."""
        value: Any = self._data
        for part in split_key(key):
            if not isinstance(value, dict) or spelling(value, part) not in value:
                return default
            value = value[spelling(value, part)]
        return plain(value)

    def set(self, key: Key, value: Any) -> None:
        data = plain(self._data)
        assign(data, key, value)
        self.update(data)

    def remove(self, key: Key) -> None:
        self.set(key, None)

    def update(self, data: Mapping[str, Any]) -> None:
        """Make the document hold exactly this data, rewriting only what differs."""
        data = plain(data)
        self.text, self._data = rewritten(self.text, data), data

    def validate(self) -> Campaign:
        """The campaign, or an InputError whose `key` is the one at fault."""
        return Campaign.from_toml(self.text)

    def save(self, path: str | PathLike[str]) -> None:
        with replacing(path) as file:
            file.write(self.text.encode())
