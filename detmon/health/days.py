"""A grade for each lane and local day."""

import pyarrow as pa

GRADES = ("good", "fair", "poor", "failed")
DAY_SCHEMA = pa.schema(
    [
        ("date", pa.date32()),
        ("station", pa.string()),
        ("lane", pa.int16()),
        ("grade", pa.string()),  # one of GRADES
        ("cause", pa.string()),  # of the failure that took most of the day; empty if none did
        ("completeness", pa.float32()),  # the share of polls that arrived
        ("validity", pa.float32()),  # the share of those that was accepted; null if none arrived
        ("availability", pa.float32()),  # the share of polls outside any failure
        ("pems_status", pa.string()),
        ("hours", pa.float32()),  # how much of the day was watched
    ]
)
