//! Which changes to the configuration need a restart.

use super::schema::Config;

impl Config {
    /// The configuration keys that differ in `new`, and that a reload cannot apply.
    pub fn needing_restart(&self, new: &Self) -> Vec<&'static str> {
        macro_rules! differing {
            ($($key:ident),*) => { [$((stringify!($key), self.$key != new.$key)),*] };
        }
        let keys = differing!(
            listen,
            data_dir,
            key_file,
            domain,
            public_access,
            signature_v2,
            memory,
            cache,
            gc,
            upkeep,
            server,
            catalog
        );
        let tls = ("tls", self.tls.is_some() != new.tls.is_some());
        keys.into_iter()
            .chain([tls])
            .filter_map(|(key, differs)| differs.then_some(key))
            .collect()
    }
}
