"""`gmmf demo` outside the checkout, installed from a built wheel and from the checkout's git URL."""

import subprocess
import sys
from pathlib import Path

from running import judge, scratch

CHECKOUT = Path(__file__).resolve().parents[1]
UV = [sys.executable, "-m", "uv", "--quiet"]

with scratch():
    subprocess.run([*UV, "build", "--wheel", "--out-dir", "dist", CHECKOUT], check=True)
    for name, source in (("wheel", next(Path("dist").glob("*.whl"))), ("git", f"git+{CHECKOUT.as_uri()}")):
        subprocess.run([*UV, "venv", "--python", sys.executable, name], check=True)
        subprocess.run([*UV, "pip", "install", "--compile-bytecode", "--python", name, source], check=True)
        status = subprocess.run([f"{name}/bin/gmmf", "demo", "-o", f"{name}-demo"]).returncode
        left = all(Path(f"{name}-demo", file).exists() for file in ("result.nc", "result.png"))
        judge(status == 0 and left, f"installed from the {name}, the demo leaves a result and a picture")
