"""The logs that servers write, as data. A new format is one more entry in LOG_FORMATS."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class LogFormat:
    """A log of lines, with a `template`, or of named fields (JSON, or a table made from it), with `marks`.

    A field that `fields` does not list gets its role from its name, as a table's column does.
    """

    name: str
    template: str = ""  # in the manner of nginx's log_format; more may follow on the line
    optional: str = ""  # what follows the template on some lines or servers
    marks: str = ""  # the fields that together give the format away
    fields: Mapping[str, str] = field(default_factory=dict)  # by role, the best field first
    taken_unit: str = "s"  # "taken" is given only where the logged time is the response's end


LOG_FORMATS = (
    LogFormat(
        "haproxy",
        "$remote_addr:$port [$time_local] $frontend $backend $timers $status $bytes_sent $cookie $set_cookie "
        '$termination $connections $queues$extra"$request"',
    ),
    LogFormat(
        "s3",
        '$owner $bucket [$time_local] $remote_addr $requester $request_id $operation $s3_key "$request" '
        "$status $error $bytes_sent $object_size",
        ' $total_ms $turnaround_ms "$referer" "$http_user_agent"',
    ),
    LogFormat(
        "alb",
        "$type $time_iso8601 $balancer $remote_addr:$port $target $in_s $target_s $out_s $status "
        '$target_status $received $bytes_sent "$request" "$http_user_agent"',
    ),
    LogFormat(
        "elb",
        "$time_iso8601 $balancer $remote_addr:$port $backend $in_s $backend_s $out_s $status "
        '$backend_status $received $bytes_sent "$request"',
        ' "$http_user_agent"',
    ),
    LogFormat(
        "squid",
        "$msec $elapsed $remote_addr $result/$status $bytes_sent $request_method $request_uri $ident $peer",
        fields={"taken": "elapsed"},
        taken_unit="ms",
    ),
    LogFormat(
        "combined",
        '$client[$time_local] "$request" $status $body_bytes_sent',
        ' "$referer" "$http_user_agent"$extra',
    ),
    LogFormat(
        "traefik",
        marks="RequestPath DownstreamStatus",
        fields={
            "time": "StartUTC StartLocal",
            "title": "RequestPath",
            "status": "DownstreamStatus",
            "size": "DownstreamContentSize",
            "client": "ClientHost ClientAddr",
            "agent": "request_User-Agent",
            "forwarded": "request_X-Forwarded-For",
            "range": "downstream_Content-Range request_Range",
            "cmcd": "request_Cmcd-Session",
        },
    ),
    LogFormat(
        "caddy",
        marks="ts request.uri status duration",
        fields={
            "time": "ts",
            "title": "request.uri",
            "size": "size",
            "taken": "duration",
            "client": "request.client_ip request.remote_ip request.remote_addr",
        },
    ),
    LogFormat(
        "cloudflare",
        marks="EdgeStartTimestamp EdgeResponseStatus",
        fields={
            "time": "EdgeStartTimestamp",
            "title": "ClientRequestURI ClientRequestPath",
            "status": "EdgeResponseStatus",
            "size": "EdgeResponseBodyBytes EdgeResponseBytes",
        },
    ),
    LogFormat(
        "fastly",
        marks="timestamp url response_status response_body_size",
        fields={"size": "response_body_size", "agent": "request_user_agent"},
    ),
    LogFormat(
        "akamai",
        marks="reqTimeSec reqPath",
        fields={
            "time": "reqTimeSec",
            "title": "reqPath",
            "method": "reqMethod",
            "size": "objSize bytes totalBytes",
            "sent": "bytes totalBytes",
            "client": "cliIP",
            "agent": "UA",
            "query": "queryStr",
        },
    ),
)

# The W3C standard counts time-taken in seconds. These count milliseconds, by their #Software or own fields.
W3C_IN_MILLISECONDS = re.compile("microsoft|sgos|sc-win32-status|sc-substatus|s-sitename", re.IGNORECASE)
