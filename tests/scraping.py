"""Asks a run for its metrics, as Prometheus does."""

import urllib.error
import urllib.request

from prometheus_client.parser import text_string_to_metric_families


def get(port, path):
    try:
        answer = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}{path}")
    except urllib.error.HTTPError as error:
        answer = error
    with answer:
        return answer.status, answer.read().decode()


def scraped(port):
    samples = (each for family in text_string_to_metric_families(get(port, "/metrics")[1]) for each in family.samples)
    return {":".join([each.name, *each.labels.values()]): each.value for each in samples}
