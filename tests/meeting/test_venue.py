"""An embedded controller, as its members and the network between them see it."""

import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from urllib.parse import urlsplit

import pytest

import shufflecast
from shufflecast.meeting import MeetingError, Venue, meet
from tests.release import release_env


@pytest.fixture
def venue():
    with closing(Venue()) as venue:
        yield venue


@pytest.fixture
def tapped(venue):
    """An invitation that leads through a proxy, and all the bytes that have passed it."""
    invitation, seen = venue.invite("job", "127.0.0.1"), bytearray()

    def pump(source, sink):
        with source, suppress(OSError):
            while data := source.recv(65536):
                seen.extend(data)
                sink.sendall(data)
            sink.shutdown(socket.SHUT_WR)

    def accept():
        with suppress(OSError):
            for _ in range(100):
                near, _ = listener.accept()
                far = socket.create_connection(("127.0.0.1", urlsplit(invitation.controller).port))
                for ends in (near, far), (far, near):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield invitation._replace(controller=f"http://127.0.0.1:{listener.getsockname()[1]}"), seen
        listener.shutdown(socket.SHUT_RDWR)


def test_nothing_of_a_join_can_be_read_on_the_way(tapped, recwarn):
    invitation, seen = tapped
    with invitation.join() as group:
        assert group.name == invitation.name
    assert seen.startswith(b"\x16\x03")
    assert not any(text.encode() in seen for text in (invitation.token, invitation.name, "HTTP/"))
    assert not [each for each in recwarn if "Insecure" in each.category.__name__]


def test_a_controller_with_another_certificate_is_refused(venue):
    with closing(Venue()) as other:
        wrong = other.invite("job", "127.0.0.1").controller
        with pytest.raises(shufflecast.ControllerUnreachableError, match="Fingerprints did not"):
            venue.invite("job", "127.0.0.1")._replace(controller=wrong).join()


def test_a_member_does_not_fall_back_to_plain_http(venue):
    invitation = venue.invite("job", "127.0.0.1")
    plain = shufflecast.Controller(token=invitation.token)
    with plain, pytest.raises(shufflecast.ControllerUnreachableError, match="TLS failed"):
        invitation._replace(controller=plain.url).join()


def test_a_member_of_the_last_release_follows_the_invitation(venue, caplog):
    invitation = venue.invite("job", "127.0.0.1")
    env = release_env(
        SHUFFLECAST_CONTROLLER=invitation.controller, SHUFFLECAST_TOKEN=invitation.token
    )
    script = f"import shufflecast; shufflecast.join({invitation.name!r}, size=2).send(b'old')"
    with invitation.join() as group:
        subprocess.run([sys.executable, "-c", script], env=env, check=True, timeout=60)
        assert group.recv(timeout=10).data == b"old"
    assert "127.0.0.1 speaks plain HTTP" in caplog.text


def test_invitations_share_a_controller_but_no_group_and_show_no_token(venue):
    first, second = (venue.invite("job", "127.0.0.1") for _ in range(2))
    assert first.controller == second.controller
    assert first.name != second.name
    assert first.token not in repr(first)


def test_the_users_controller_is_preferred(venue, monkeypatch):
    monkeypatch.setenv("SHUFFLECAST_CONTROLLER", "https://head:7600")
    monkeypatch.setenv("SHUFFLECAST_TOKEN", "the site's")
    assert venue.invite("job", "")[:2] == ("https://head:7600", "the site's")


def test_all_hosts_give_up_when_one_cannot_join(venue, monkeypatch):
    monkeypatch.setenv("SHUFFLECAST_INTERFACE", "lo")
    barrier, values = threading.Barrier(2, timeout=30), [None, None]

    def host(number):
        def exchange(value):
            values[number] = value
            barrier.wait()
            gathered = list(values)
            barrier.wait()
            return gathered

        with pytest.raises(MeetingError, match=r"\(host 1\).*'none0'"):
            meet(exchange, [venue, None][number], "job", f"host {number}", interface=wanted[number])

    wanted = "lo", "none0"
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(host, range(2)))
