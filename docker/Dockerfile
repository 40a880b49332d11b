# Build from the root of the checkout:
#   docker build -f docker/Dockerfile -t mri-eigensolver .
# BASE is a Debian or Ubuntu image whose python3 is 3.12 or later; SCALARS is real or complex.
ARG BASE=debian:trixie-slim
FROM ${BASE}

ARG SCALARS=real
COPY pyproject.toml constraints.txt LICENSE docker/install.sh /opt/source/
COPY scripts/system-packages.txt /opt/source/scripts/
COPY mri /opt/source/mri
COPY helmholtz_resonator /opt/source/helmholtz_resonator
RUN sh /opt/source/install.sh "$SCALARS"

# Apptainer mounts the user's home, whose Python packages must stay out.
ENV PATH=/opt/mri/bin:/usr/local/bin:/usr/bin:/bin PYTHONNOUSERSITE=1
# A user with no name and no home, so that any other id works just the same.
USER 10001:10001
WORKDIR /data
CMD ["python", "-m", "helmholtz_resonator", "reproduce"]
