"""Instrument profiles: what each telescope's files hold, and where."""

from awaic.plugin import hookimpl


@hookimpl
def awaic_instruments() -> dict[str, str]:
    return {
        "generic": "awaic_instruments.generic:Generic",
        "wise": "awaic_instruments.wise:WISE",
        "irac": "awaic_instruments.spitzer:IRAC",
        "mips": "awaic_instruments.spitzer:MIPS",
        "2mass": "awaic_instruments.twomass:TwoMASS",
        "decam": "awaic_instruments.decam:DECam",
        "community-pipeline": "awaic_instruments.decam:CommunityPipeline",
        "panstarrs": "awaic_instruments.panstarrs:PanSTARRS",
        "tess": "awaic_instruments.tess:TESS",
        "hst": "awaic_instruments.hst:HST",
        "jwst": "awaic_instruments.jwst:JWST",
        "ztf": "awaic_instruments.ztf:ZTF",
        "lco": "awaic_instruments.lco:LCO",
        "wircam": "awaic_instruments.wircam:WIRCam",
    }


@hookimpl
def awaic_archives() -> dict[str, str]:
    return {"wise": "awaic_instruments.wise_archive:IRSA"}
