"""Uploads ./film with stock tuspy, pausing halfway for as long as the file ./half exists."""

import os
import sys
import time
from pathlib import Path

from tusclient.client import TusClient


def main(token: str) -> None:
    url = f"{os.environ['AWS_ENDPOINT_URL']}/_strew/v1/uploads"
    uploader = TusClient(url, headers={"Authorization": f"Bearer {token}"}).uploader(
        "film",
        chunk_size=300_001,
        metadata={"bucket": "tus", "key": "film", "filetype": "video/mp4"},
        retries=300,
        retry_delay=0.3,
    )
    uploader.upload(stop_at=uploader.get_file_size() // 2)
    half = Path("half")
    half.touch()
    while half.exists():
        time.sleep(0.02)
    uploader.upload()


if __name__ == "__main__":
    main(sys.argv[1])
