"""Real ladders and movies, made by ffmpeg."""

import shlex
import subprocess

from tests.support.tools import need

SECONDS = 6
_TWO_AND_SOUND = "-i two.mkv -map 0 -c copy -b:v:0 50k -b:v:1 300k -b:a 30k"
_HLS = (
    f"{_TWO_AND_SOUND} -hls_time 1 -hls_playlist_type vod -master_pl_name master.m3u8 "
    "-var_stream_map 'v:0,agroup:a v:1,agroup:a a:0,agroup:a'"
)
_DASH = f"{_TWO_AND_SOUND} -seg_duration 1 -adaptation_sets 'id=0,streams=v id=1,streams=a'"
LADDERS = {
    "ts": f"{_HLS} ts/%v/media.m3u8",
    "fmp4": f"{_HLS} -hls_segment_type fmp4 fmp4/v%v.m3u8",
    "ranges": f"{_HLS} -hls_segment_type fmp4 -hls_flags single_file ranges/v%v.m3u8",
    "timeline": f"{_DASH} timeline/film.mpd",
    "by-time": f"{_DASH} -media_seg_name '$RepresentationID$-$Time$.m4s' by-time/film.mpd",
    "template": f"{_DASH} -use_timeline 0 template/film.mpd",
    "list": f"{_DASH} -use_template 0 list/film.mpd",
    "one-file": f"{_DASH} -single_file 1 one-file/film.mpd",
    "both": f"{_DASH} -hls_playlist 1 both/film.mpd",
}
MOVIES = {
    "plain.mp4": "+faststart",
    "index-last.mp4": "0",
    "fragments.mp4": "frag_keyframe+empty_moov",
    "first-in-header.mp4": "frag_keyframe",
    "cmaf.mp4": "cmaf+frag_keyframe+global_sidx",
}


def encode(folder):
    """One video in each form that ffmpeg packs it. Every ladder has two pictures and separate sound."""
    for name in LADDERS:
        (folder / name).mkdir()
    source = (
        f"-f lavfi -i testsrc2=size=160x90:rate=10 -f lavfi -i sine=440:4:16000 -t {SECONDS} -map 0 -map 0 "
        "-map 1 -c:v libx264 -preset ultrafast -g 10 -qp:v:0 35 -qp:v:1 10 -pix_fmt yuv420p -c:a aac two.mkv"
    )
    movies = (f"-map 0:1 -map 0:2 -c copy -movflags {flags} {name}" for name, flags in MOVIES.items())
    outputs = " ".join([*(options.removeprefix("-i two.mkv") for options in LADDERS.values()), *movies])
    for options in (source, f"-i two.mkv {outputs}"):
        subprocess.run(
            [need("ffmpeg"), "-v", "error", "-nostdin", *shlex.split(options)], cwd=folder, check=True
        )
    return folder
