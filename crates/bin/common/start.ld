/* Keeps together the code that every request runs. The kernel maps a program 64 KiB at a time,
   and a ref listing is so short that each such step shows. A name that matches nothing does no harm. */
SECTIONS {
  .text.start : {
    *crt*.o(.text)
    *(.text.main .text.*6common3run* .text.*streams*Input* .text.*init_wrapper*)
    *(.text.*15packwire_access7request* .text.*15packwire_access9admission* .text.*15packwire_access5paths*)
    *(.text.*packwire_upload_pack*serve_confined* .text.*packwire_upload_pack2v2*serve_request*)
    *(.text.*packwire_upload_pack2v27ls_refs* .text.*packwire_upload_pack2v212capabilities*)
    *(.text.*13packwire_core10repository* .text.*13packwire_core11environment* .text.*13packwire_core6config*)
    *(.text.*13packwire_core4file* .text.*13packwire_core4text* .text.*13packwire_core5trace* .text.*13packwire_core6mapped*)
    *(.text.*13packwire_core4refs5files* .text.*13packwire_core4refs5merge* .text.*13packwire_core4refs6packed*)
    *(.text.*13packwire_core4refs8* .text.*13packwire_core4wire* .text.*13packwire_core8protocol*)
    *(.text.*$LT$packwire_core..refs..packed* .text.*$LT$packwire_core..wire* .text.*drop_in_place*Repository*)
    *(.text.*5store6glance* .text.*6format5entry* .text.*15packwire_access8settings* .text.*15packwire_access7witness*)
    *(.text.*hashbrown*reserve_rehash* .text.*hashbrown*6insert* .text.*read_exact_at* .text.*drop_in_place*Admission*)
    *(.text.*JobLimits4open* .text.*7sandbox* .text.*10alternates* .text.*PackCache4open*)
    *(.text.*landlock* .text.*6memchr* .text.*9const_hex* .text.*8foldhash* .text.*4bstr* .text.*std_detect* .text.*xgetbv*)
    *(.text.*raw_vec* .text.*__rust_alloc* .text.*alloc..slice..Concat* .text.*5alloc3fmt* .text.*5alloc4sync*drop_slow*)
    *(.text.*3std4path* .text.*3std2fs* .text.*3std3sys2fs* .text.*3std3env* .text.*3std2io* .text.*3std*4sync*once*)
    *(.text.*Timespec* .text.*4core3fmt5write* .text.*9Formatter3pad* .text.*8converts9from_utf8* .text.*write_str*)
    *(.text.*adapters*Iterator$GT$4next* .text.*adapters*Iterator$GT$3nth* .text.*FnOnce9call_once* .text.*6resize*)
    *(.text.*$RF$T$u20$as$u20$core..fmt..Display* .text.*drop_in_place*Config*)
  }
}
INSERT BEFORE .text;
