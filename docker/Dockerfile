# Build from the top of a clone: docker build -f docker/Dockerfile -t ebm .
FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0

WORKDIR /opt/ebm
COPY pyproject.toml README.md LICENSE ./
COPY ebm_dolfinx ebm_dolfinx
COPY demos demos
# A local folder has no version to pin.
# hadolint ignore=DL3013
RUN python3 -m pip install --no-cache-dir --break-system-packages ".[plot]"

# The demos write to results/. Mount a folder there.
WORKDIR /data
CMD ["python3", "/opt/ebm/demos/cahn_hilliard.py"]
