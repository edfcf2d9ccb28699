"""A stand-in for IRSA's image server on loopback: its paths, cutouts and faults, as its documents describe them."""

import gzip
import io
import re
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

FILE = re.compile(
    r"/ibe/data/wise/merge/merge_p1bm_frm/(..)/(\d{4}\1)/(\d{3})/(\2\3-w\d)-(int-1b\.fits|(?:unc|msk)-1b\.fits\.gz)"
)
FAULTS = ("busy", "error", "html", "short", "hang-up", "corrupt", "cut-fits", "empty")


class Server(ThreadingHTTPServer):
    """`frames` maps a stem such as 01234a025-w1 to its HDUs by kind. `fault(path, attempt)` names what goes wrong."""

    daemon_threads = True

    def __init__(self, frames, columns=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.frames, self.columns, self.table = frames, columns or {}, None
        self.url, self.fault = f"http://127.0.0.1:{self.server_port}", lambda path, attempt: None
        self.requests, self.attempts, self.names = [], Counter(), {}
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """A client that has given up is no error."""

    def search(self, query):
        assert query["INTERSECT"] == ["OVERLAPS"]
        if self.table is not None:
            return self.table
        bands, rows = re.fullmatch(r"band in \(([\d,]+)\)", query["where"][0])[1], []
        for stem, hdus in self.frames.items():
            row = {"band": int(stem[-1]), "scan_id": stem[:6], "frame_num": int(stem[6:9])}
            row |= {"mjd_obs": hdus["int"].header["MJD_OBS"], "dtanneal": 999999.0, "moon_sep": 90.0}
            rows += [row | {"modeint": 30.0, "qual_frame": 10} | self.columns.get(stem, {})] * (stem[-1] in bands)
        return ipac(rows)

    def cutout(self, hdu, query):
        wcs, arcseconds = WCS(hdu.header), float(query["size"][0].removesuffix("arcsec"))
        centre = wcs.wcs_world2pix([list(map(float, query["center"][0].split(",")))], 0)[0]
        half = arcseconds / 3600 / np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))) / 2
        low, high = np.rint(centre - half).clip(0), np.minimum(np.rint(centre + half) + 1, hdu.data.shape[::-1])
        if not (high > low).all():
            return None
        (left, top), (right, bottom), header, file = low.astype(int), high.astype(int), hdu.header.copy(), io.BytesIO()
        header["CRPIX1"], header["CRPIX2"] = header["CRPIX1"] - left, header["CRPIX2"] - top
        fits.PrimaryHDU(hdu.data[top:bottom, left:right], header).writeto(file, output_verify="ignore")
        return file.getvalue()


def ipac(rows):
    text = io.StringIO()
    Table(rows).write(text, format="ascii.ipac")
    return text.getvalue().encode()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        server, address = self.server, urlsplit(self.path)
        server.requests.append((time.monotonic(), self.path))
        server.attempts[address.path] += 1
        fault, query = server.fault(address.path, server.attempts[address.path]), parse_qs(address.query)
        if address.path.startswith("/sesame/"):
            place = server.names.get(unquote(address.query))
            return self.reply(200, f"%J {place}\n".encode() if place else b"#! *** Nothing found ***\n")
        match = FILE.fullmatch(address.path)
        if address.path == "/ibe/search/wise/merge/merge_p1bm_frm":
            return self.spoilt(server.search(query), fault, lambda body: body)
        if not match or match[5][:3] not in server.frames.get(match[4], ()):
            return self.reply(404, b"<html><h1>Not Found</h1></html>")
        hdus = server.frames[match[4]]
        with LOCK:
            body = server.cutout(fits.PrimaryHDU(hdus[match[5][:3]].data, hdus["int"].header), query)
        if body is None:
            return self.reply(500, b"<html>Cutout does not overlap image</html>")
        return self.spoilt(body, fault, lambda body: gzip.compress(body, 1))

    def spoilt(self, body, fault, pack):
        if fault in ("busy", "error"):
            return self.reply(*((503, b"Busy", {"Retry-After": "1"}) if fault == "busy" else (500, b"Internal error")))
        if fault == "silent":
            time.sleep(3)
        sent = pack(body[: len(body) * 3 // 4 - 7] if fault == "cut-fits" else body)
        changed = {
            "html": b"<!DOCTYPE html><html>Down for maintenance</html>",
            "short": sent[: len(sent) // 2 - 7],
            "corrupt": sent[:-600] + b"x" * 600,
            "empty": b"",
        }
        if fault == "hang-up":
            return self.reply(200, sent[:100], {"Content-Length": len(sent)})
        return self.reply(200, changed.get(fault, sent), {"Content-Disposition": 'attachment; filename="../out.fits"'})

    def reply(self, status, body, headers=None):
        self.send_response(status)
        for key, value in ({"Content-Length": len(body)} | (headers or {})).items():
            self.send_header(key, str(value))
        self.end_headers()
        self.wfile.write(body)


# wcslib is not safe in threads.
LOCK = threading.Lock()
