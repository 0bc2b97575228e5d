# From the top of the checkout: docker build -f docker/Dockerfile -t fe-harvest .
FROM dolfinx/dolfinx:v0.11.0

RUN apt-get update \
    && apt-get install -y --no-install-recommends libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libosmesa6 \
    && rm -rf /var/lib/apt/lists/*
COPY pyproject.toml README.md LICENSE /opt/fe-harvest/
COPY fe_harvest /opt/fe-harvest/fe_harvest
COPY docker/install.sh /opt/fe-harvest/docker/
RUN /opt/fe-harvest/docker/install.sh

WORKDIR /data
ENTRYPOINT []
CMD ["fe-harvest", "--help"]
