//! Recognising the index of another file by its name, such as `s.bam.bai` for `s.bam`.

use hydra_protocol::FileName;

/// The extensions that are added to the name of the data.
const EXTENSIONS: [&str; 12] =
    ["bai", "crai", "csi", "tbi", "fai", "gzi", "pbi", "sbi", "bgi", "idx", "fxi", "ssi"];
/// The extensions that may also take the place of the data's own, each with the one that it replaces.
const REPLACING: [(&str, &str); 4] = [("bai", "bam"), ("crai", "cram"), ("csi", "bam"), ("csi", "bcf")];

/// Whether `name` is that of an index, such as `s.bam.bai`. Publish an index after its data, so that it is not the older.
pub fn is_index(name: &FileName) -> bool {
    !data_names(name).is_empty()
}

/// The names of the files that `name` may be an index of. There are none if it is not an index.
pub(super) fn data_names(name: &FileName) -> Vec<FileName> {
    let split = name.as_str().rsplit_once('.');
    let Some((stem, extension)) =
        split.filter(|(stem, last)| EXTENSIONS.contains(last) && !stem.ends_with('/'))
    else {
        return Vec::new();
    };
    let replaced = REPLACING.iter().filter(|(index, data)| *index == extension && !stem.ends_with(data));
    let names = replaced.map(|(_, data)| format!("{stem}.{data}")).chain([stem.into()]);
    names.filter_map(|name| name.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn index_is_matched_to_its_data_in_both_styles_of_naming() {
        let data = |name: &str| data_names(&name.parse().unwrap()).iter().map(ToString::to_string).collect();
        let found: [Vec<String>; 5] =
            ["/a/s.bam.bai", "/a/s.bai", "/v.vcf.gz.tbi", "/s.bam", "/a/.bai"].map(data);
        assert_eq!(found, [&["/a/s.bam"][..], &["/a/s.bam", "/a/s"], &["/v.vcf.gz"], &[], &[]]);
    }
}
