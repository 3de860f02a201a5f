"""Runs scim2-tester against the SCIM address given, with SCIM_TOKEN. Prints one JSON line a check."""

import json
import os
import sys

from httpx2 import Client
from scim2_client.engines.httpx2 import SyncSCIMClient
from scim2_tester import check_server

headers = {"Authorization": f"Bearer {os.environ['SCIM_TOKEN']}"}
with Client(base_url=sys.argv[1], headers=headers, timeout=120, trust_env=False) as http:
    for result in check_server(SyncSCIMClient(http), seed=1):
        print(json.dumps({"status": result.status.name, "title": result.title, "reason": result.reason}))
