"""Pictures as SVG text. matplotlib would take several times as long over a page as a short run takes."""
