"""Merges the rustdoc JSON of several crates into that of one crate, in which each of them is a module.

cargo-semver-checks reads one crate at a time, and cannot see an item that is re-exported from another. In the merged
crate it can, so an item that has moved to another crate is still compared with its earlier self.

Usage: merge-rustdoc.py CRATE.json... > MERGED.json
"""

import json
import sys
from collections.abc import Hashable
from pathlib import Path
from typing import Any

Json = dict[str, Any]

# The keys under which a number is the id of an item, alone or in a list.
ID_KEYS = {"id", "parent", "items", "impls", "implementations", "variants", "fields", "tuple"}
OWN_CRATE = 0
ROOT_ID = 0


class Merger:
    """Gives every item a new id. All mentions of one item get the same id, whichever crate they are in."""

    def __init__(self, crates: list[Json]) -> None:
        self.names = {root_of(crate)["name"] for crate in crates}
        self.ids: dict[Hashable, int] = {"root": ROOT_ID}
        self.crate_ids: dict[str, int] = {}
        self.merged: Json = crates[0] | {"root": ROOT_ID, "index": {}, "paths": {}, "external_crates": {}}
        modules = [self.add(crate) for crate in crates]
        root = root_of(crates[0]) | {
            "id": ROOT_ID,
            "name": "workspace",
            "attrs": [],
            "docs": None,
            "links": {},
        }
        root["inner"] = {"module": {"is_crate": True, "items": modules, "is_stripped": False}}
        self.merged["index"][ROOT_ID] = root
        self.merged["paths"][ROOT_ID] = {"crate_id": OWN_CRATE, "path": ["workspace"], "kind": "module"}

    def add(self, crate: Json) -> int:
        """Adds a crate's items, and returns the id of the module that it has become."""
        for table in ("index", "paths"):
            for old_id, entry in crate[table].items():
                new_id = self.new_id(crate, int(old_id))
                # A crate also describes the foreign items that it uses. The defining crate's description wins.
                if entry["crate_id"] == OWN_CRATE or new_id not in self.merged[table]:
                    crate_id = self.new_crate_id(crate, entry["crate_id"])
                    self.merged[table][new_id] = self.renumber(crate, entry) | {"crate_id": crate_id}
        module_id = self.new_id(crate, crate["root"])
        self.merged["index"][module_id]["inner"]["module"]["is_crate"] = False
        return module_id

    def new_id(self, crate: Json, old_id: int) -> int:
        """An item of the workspace is known by its kind and the path at which it is defined."""
        summary = crate["paths"].get(str(old_id))
        if summary and summary["path"][0] in self.names:
            key: Hashable = (summary["kind"], *summary["path"])
        else:
            key = (root_of(crate)["name"], old_id)
        return self.ids.setdefault(key, len(self.ids))

    def new_crate_id(self, crate: Json, old_id: int) -> int:
        if old_id == OWN_CRATE:
            return OWN_CRATE
        external = crate["external_crates"][str(old_id)]
        new_id = self.crate_ids.setdefault(external["name"], len(self.crate_ids) + 1)
        self.merged["external_crates"][new_id] = external
        return new_id

    def renumber(self, crate: Json, value: Any, key: str = "") -> Any:
        """Copies `value`, which was found under `key`, with the new ids."""
        if key == "links":
            return {}
        if isinstance(value, dict):
            return {name: self.renumber(crate, field, name) for name, field in value.items()}
        if isinstance(value, list):
            return [self.renumber(crate, element, key) for element in value]
        if key in ID_KEYS and isinstance(value, int):
            return self.new_id(crate, value)
        return value


def root_of(crate: Json) -> Json:
    return crate["index"][str(crate["root"])]


if __name__ == "__main__":
    print(json.dumps(Merger([json.loads(Path(path).read_bytes()) for path in sys.argv[1:]]).merged))
