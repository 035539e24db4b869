"""How the hosts of a job meet in a new group, with no set-up by the user.

The job has a channel of its own, such as MPI or Spark's RPC, that is trusted. One process embeds a
controller and sends the others an `Invitation` over that channel.
"""

from shufflecast.meeting.hosts import host_identity
from shufflecast.meeting.steps import MeetingError, meet, on_every_host
from shufflecast.meeting.venue import Invitation, Venue

__all__ = ["Invitation", "MeetingError", "Venue", "host_identity", "meet", "on_every_host"]
