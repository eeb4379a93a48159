//! A worker's count of final answers, by the first digit of their code.

use imsplane_hw::counter::Counter;

/// Class 0 is for an answer with no code, or with one that is in no class.
pub const CLASSES: usize = 7;

#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Results([Counter; CLASSES]);

impl Results {
    #[inline]
    pub fn count_diameter(&self, code: u32) {
        self.0[if code < 6000 { code as usize / 1000 } else { 0 }].bump();
    }

    #[inline]
    pub fn count_sip(&self, code: u16) {
        self.0[if code < 700 { usize::from(code) / 100 } else { 0 }].bump();
    }

    pub fn sum<'a>(workers: impl Iterator<Item = &'a Results>) -> [u64; CLASSES] {
        workers.fold([0; CLASSES], |sums, it| std::array::from_fn(|at| sums[at] + it.0[at].get()))
    }
}
