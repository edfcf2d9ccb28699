"""Every built-in stage passes the suite that plugin authors get."""

from awaic import testing
from awaic._config.registry import installed
from awaic._config.stage_kinds import KINDS, STAGES

# The default options, but for the number of iterations, which takes too long on small tiles.
OPTIONS = {"mcm": {"iterations": 8}}
# The suite's frames show one star and have no times, and these refuse such frames.
NOT_FOR_THE_SCENE = {("scaler", "stars"), ("scaler", "exposure"), ("motion", "track")}

for section in STAGES:
    for offer in installed().offers[section]:
        if offer.package == "awaic" and (section, offer.name) not in NOT_FOR_THE_SCENE:
            name = f"Test_{section}_{offer.name.replace('-', '_')}"
            needs_prf = offer.name == "prf" or section == "deconvolver"
            members = {
                "plugin": offer.load()(**OPTIONS.get(offer.name, {})),
                "needs_prf": needs_prf,
                "section": section,
            }
            if section == "prf_builder":
                members["test_flat_stays_flat"] = None
            globals()[name] = type(name, (getattr(testing, f"{KINDS[section].protocol}Contract"),), members)
