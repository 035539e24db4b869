"""Which network a job meets on."""

from ipaddress import IPv4Interface

from shufflecast.meeting.hosts import Address, cluster_address


def address(ip, speed=1000, default_route=False):
    return Address(ip=IPv4Interface(ip), speed=speed, default_route=default_route)


def chosen(*networks):
    """Choose among three hosts that have the given networks; {} stands for a host's number."""
    hosts = [[address(ip.format(n), *rest) for ip, *rest in networks] for n in (1, 2, 3)]
    found = cluster_address(hosts)
    return found and str(found.ip.ip)


def test_the_cluster_is_on_the_fastest_shared_subnet():
    assert chosen(("10.0.0.{}/24", 25000, True), ("10.1.0.{}/24", 1000)) == "10.0.0.1"


def test_at_equal_speed_the_cluster_is_not_on_the_default_route():
    assert chosen(("10.0.0.{}/24", 1000, True), ("10.1.0.{}/24", 1000)) == "10.1.0.1"


def test_bridges_that_are_private_to_each_host_are_passed_over():
    docker, pods = ("172.17.0.1/16", 10000), ("10.244.{}.1/24", 10000)
    assert chosen(docker, pods, ("10.0.0.{}/24", 1000)) == "10.0.0.1"
    assert chosen(docker) is None


def test_routed_hosts_use_the_default_route():
    assert chosen(("10.244.{}.1/24", 10000), ("10.0.{}.9/24", 1000, True)) == "10.0.1.9"
