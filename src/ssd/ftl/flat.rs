//! An array with every entry in place. Lookups at random are several times faster on huge pages.

use memmap2::{Advice, MmapMut};

pub struct Flat(MmapMut);

impl Flat {
    pub fn zeros(len: usize) -> Self {
        let layout = std::alloc::Layout::array::<u32>(len).expect("a table has under 2^32 entries");
        let map = MmapMut::map_anon(layout.size());
        let map = map.unwrap_or_else(|_| std::alloc::handle_alloc_error(layout));
        // Small pages serve too.
        let _ = map.advise(Advice::HugePage);
        Self(map)
    }

    #[inline]
    pub fn entries(&self) -> &[u32] {
        bytemuck::cast_slice(&self.0)
    }

    #[inline]
    pub fn entries_mut(&mut self) -> &mut [u32] {
        bytemuck::cast_slice_mut(&mut self.0)
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Clone for Flat {
    fn clone(&self) -> Self {
        let mut clone = Self::zeros(self.0.len() / size_of::<u32>());
        clone.0.copy_from_slice(&self.0);
        clone
    }
}
