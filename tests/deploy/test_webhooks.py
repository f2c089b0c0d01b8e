"""Webhooks, as the Standard Webhooks project's own library reads them."""

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from local import eventually
from plain import Plain
from receiver import SECRETS, Receiver


def test_a_receiver_that_is_away_through_a_crash_gets_every_event_signed_with_both_secrets():
    with Plain() as host:
        receiver = Receiver(host)
        host.deploy(settings={"webhooks": [receiver.config | {"events": ["key.*"]}]})
        keys = dict(host.admin.key(name=f'Zoë\'s "key" {number}') for number in range(5))
        host.processes["keyward"][0].kill()
        host.stop("keyward")
        host.start_keyward()
        receiver.start()
        eventually("five events", lambda: len({headers["webhook-id"] for _, headers in receiver.deliveries}) == 5)

    for secret in SECRETS.values():
        events = [Webhook(secret).verify(body, headers) for body, headers in receiver.deliveries]
        assert {(event["type"], event["data"]["target"]) for event in events} == {("key.created", key) for key in keys}
    body, headers = receiver.deliveries[0]
    assert not any(key["x-api-key"].encode() in body for key in keys.values())
    with pytest.raises(WebhookVerificationError):
        Webhook(SECRETS["NEW_SECRET"]).verify(body + b" ", headers)
