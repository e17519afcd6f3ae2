"""SCRAM and OAuth over TLS on the real broker, for a user who may read the topic and do nothing else."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from confluent_kafka import admin

from tests.integration.servers import KAFKA_FOLDER
from tests.scenarios import FLAGS, Running, digests, file_digests, history, run

PASSWORD = "correct-horse"


@pytest.fixture
def flags(topic, tmp_path):
    scram = admin.ScramCredentialInfo(admin.ScramMechanism.SCRAM_SHA_512, 4096)
    user = admin.UserScramCredentialUpsertion(topic.name, scram, PASSWORD.encode())
    topic.admin.alter_user_scram_credentials([user])[topic.name].result(60)
    who = f"User:{topic.name}", "*", admin.AclOperation.READ, admin.AclPermissionType.ALLOW
    acl = admin.AclBinding(admin.ResourceType.TOPIC, topic.name, admin.ResourcePatternType.LITERAL, *who)
    topic.admin.create_acls([acl])[acl].result(60)
    (tmp_path / "kafka.properties").write_text(
        f"security.protocol=SASL_SSL\nssl.ca.location={KAFKA_FOLDER}/broker.pem\n"
        f"sasl.mechanism=SCRAM-SHA-512\nsasl.username={topic.name}\nsasl.password={PASSWORD}\n"
    )
    source = [f"--input=kafka://127.0.0.1:19094/{topic.name}", f"--kafka_config={tmp_path}/kafka.properties"]
    return [*source, "--output", tmp_path / "out", *FLAGS, "--window=1m", "--idle_timeout=1s"]


def test_it_reads_with_credentials_and_a_forbidden_group_is_only_a_warning(flags, topic, tmp_path):
    events = history(2000, minutes=3)[0]
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    topic.send(events[:1000])
    with Running(tmp_path / "log", *flags) as stream:
        stream.until(lambda: "name another with --group" in stream.log and digests(tmp_path / "out"))
        topic.send(events[1000:])
        stream.until(lambda: digests(tmp_path / "out") == expected)
        stream.stop()
    assert stream.log.count("--group") == 1
    assert PASSWORD not in stream.log


@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [(PASSWORD, "wrong-horse", "Authentication failed"), ("ssl.ca.location", "#", "certificate")],
)
def test_a_wrong_password_or_authority_is_named(right, wrong, cause, flags, tmp_path, capfd, monkeypatch):
    monkeypatch.setattr("transforms.io.kafka.source.CONNECT_SECONDS", 3)
    (settings := tmp_path / "kafka.properties").write_text(settings.read_text().replace(right, wrong))
    assert run(*flags) == 2
    said = "".join(capfd.readouterr())
    assert cause in said
    assert "horse" not in said


class Tokens(BaseHTTPRequestHandler):
    """An OAuth server for the client credentials grant. A token names the client."""

    def do_POST(self):
        self.rfile.read(int(self.headers["Content-Length"]))
        client, _, secret = base64.b64decode(self.headers["Authorization"].split()[1]).decode().partition(":")
        parts = {"alg": "none"}, {"sub": client, "iat": int(time.time()), "exp": int(time.time()) + 600}
        token = "".join(
            base64.urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=") + "." for each in parts
        )
        self.send_response(200 if secret == PASSWORD else 401)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps({"access_token": token}).encode())

    def log_message(self, *_):
        pass


def test_it_logs_in_with_oauth(flags, topic, tmp_path):
    events, settings = history(500, minutes=2)[0], tmp_path / "kafka.properties"
    expected = file_digests(tmp_path, events, *FLAGS, "--window=1m")
    topic.send(events)
    with ThreadingHTTPServer(("127.0.0.1", 0), Tokens) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        settings.write_text(
            f"{settings.read_text().partition('sasl.')[0]}sasl.mechanism=OAUTHBEARER\nsasl.oauthbearer.method=oidc\n"
            f"sasl.oauthbearer.client.id={topic.name}\nsasl.oauthbearer.client.secret={PASSWORD}\n"
            f"sasl.oauthbearer.token.endpoint.url=http://127.0.0.1:{server.server_port}/token\n"
        )
        with Running(tmp_path / "log", *flags) as stream:
            stream.until(lambda: digests(tmp_path / "out") == expected)
            stream.stop()
        server.shutdown()
    assert PASSWORD not in stream.log


@pytest.mark.parametrize("mechanism", ["OAUTHBEARER", "AWS_MSK_IAM"])
def test_a_login_that_needs_a_callback_is_refused(mechanism, flags, tmp_path, capsys):
    (settings := tmp_path / "kafka.properties").write_text(settings.read_text().replace("SCRAM-SHA-512", mechanism))
    assert run(*flags) == 2
    assert "sasl.oauthbearer.method=oidc" in capsys.readouterr().err
