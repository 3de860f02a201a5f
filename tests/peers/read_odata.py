"""Reads the OData service given with python-odata, with TOKEN as the Basic password. Prints what it finds."""

import json
import os
import sys
from datetime import datetime

import requests
from odata import ODataService

session = requests.Session()
session.trust_env = False
service = ODataService(
    sys.argv[1],
    reflect_entities=True,
    session=session,
    auth=("anyone", os.environ["TOKEN"]),
    quiet_progress=True,
)
reading, tanks = service.entities["reading"], service.entities["reading_tanks"]
everything = service.query(reading).all()
later = service.query(reading).filter(reading.captured_at >= datetime.fromisoformat(sys.argv[2]))
newest = service.query(reading).order_by(reading.captured_at.desc()).limit(2)
found = {
    "sets": sorted(service.entities),
    "count": service.query(reading).count(),
    "distinct": len({row.id for row in everything}),
    "types": [
        type(value).__name__
        for value in (everything[0].pressure_kpa, everything[0].captured_at, everything[0].asset)
    ],
    "later": [row.pressure_kpa for row in later],
    "newest": newest.select(reading.pressure_kpa).all(),
    "tanks": [[row.item, row.level_m] for row in service.query(tanks)],
}
print(json.dumps(found))
