"""Checks calls to a webhook with the Standard Webhooks library. Prints each body, or why it is refused."""

import json
import sys

from standardwebhooks import Webhook, WebhookVerificationError

for call in json.load(sys.stdin):
    try:
        print(json.dumps(Webhook(call["secret"]).verify(call["body"], call["headers"])))
    except WebhookVerificationError as refusal:
        print(json.dumps({"refused": str(refusal)}))
