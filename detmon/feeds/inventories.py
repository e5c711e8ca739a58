"""Reads inventory files in any known format."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from detmon.config import Config
from detmon.errors import InputError
from detmon.feeds import documents, sheets
from detmon.feeds.context import Context
from detmon.feeds.dated import Inventory, Listing
from detmon.feeds.documents import Document
from detmon.feeds.formats import InventoryFormat, inventory_table
from detmon.feeds.frames import to_arrow

if TYPE_CHECKING:
    import pandas as pd

# The first that recognises a file reads it.
FORMATS: tuple[InventoryFormat, ...] = (inventory_table,)


def read_inventory(sources: "Iterable[Path | str | pd.DataFrame]", config: Config) -> Inventory:
    """Joins any number of files or data frames. With none, the inventory is empty and takes its lanes from the data."""
    context = Context(config.reading, config.timezone)
    by_format: dict[InventoryFormat, list[Document]] = defaultdict(list)
    frames = []
    with ExitStack() as stack:
        for source in sources:
            if not isinstance(source, Path | str):
                frames.append(("the inventory", sheets.from_table(to_arrow(source))))
                continue
            file = stack.enter_context(documents.opened(Path(source), str(source)))
            for document in documents.unpack(file, whole=sheets.is_workbook):
                by_format[_format(document)].append(document)
        listings = [known.read(files, context) for known, files in by_format.items()]
    if frames:
        listings.append(inventory_table.from_sheets(frames, context))
    listing = Listing(
        [entry for part in listings for entry in part.entries],
        [problem for part in listings for problem in part.problems],
        {site: indices for part in listings for site, indices in part.indices.items()},
    )
    if listings and not listing.entries:
        names = ", ".join(document.name for files in by_format.values() for document in files)
        raise InputError(f"{names}: it lists no detectors")
    return Inventory(listing, config.reading.lanes_from == "right")


def _format(document: Document) -> InventoryFormat:
    for known in FORMATS:
        if known.recognises(document):
            return known
    raise InputError(f"{document.name}: this is not a format of inventory that detmon knows; save it as CSV or xlsx")
