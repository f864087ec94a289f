//! Guessing what kind of content a file is, from the end of its name.

use std::path::Path;

/// The media type of a directory.
pub const DIRECTORY: &str = "inode/directory";
/// The media type of an uncompressed tar.
pub(crate) const TAR: &str = "application/x-tar";

/// Scientific formats that the usual tables lack, or map to a different type.
const SCIENTIFIC: [(&[&str], &str); 13] = [
    (&["bam"], "application/x-bam"),
    (&["cram"], "application/x-cram"),
    (&["sam"], "text/x-sam"),
    (&["fa", "faa", "fasta", "fna"], "text/x-fasta"),
    (&["fastq", "fq"], "text/x-fastq"),
    (&["vcf"], "text/x-vcf"),
    (&["bed"], "text/x-bed"),
    (&["gff", "gff3", "gtf"], "text/x-gff"),
    (&["h5", "h5ad", "hdf5"], "application/x-hdf5"),
    (&["nc"], "application/x-netcdf"),
    (&["fit", "fits"], "application/fits"),
    (&["parquet"], "application/vnd.apache.parquet"),
    (&["zst"], "application/zstd"),
];

/// The media type of a file called `name`, if its extension is known.
pub fn guess(name: &Path) -> Option<&'static str> {
    let extension = name.extension()?.to_str()?.to_ascii_lowercase();
    let scientific = SCIENTIFIC.iter().find(|(extensions, _)| extensions.contains(&extension.as_str()));
    scientific.map(|(_, media_type)| *media_type).or_else(|| mime_guess::from_ext(&extension).first_raw())
}
